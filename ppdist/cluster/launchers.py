"""The clusters that a job file can name."""

import importlib.util
import shutil
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol

from dask.system import CPU_COUNT
from distributed import Client, Security

from ppdist.cluster.clients import connect
from ppdist.errors import InputError


class Launcher(Protocol):
    """A description of a cluster, which starts or reaches the cluster only when a client is asked for."""

    @property
    def total_cores(self) -> int | None:
        """How many cores the cluster has, or None if that cannot be known without connecting."""

    def client(self) -> AbstractContextManager[Client]:
        """A client for the length of a block. Whatever was started for it is stopped when the block ends."""


@dataclass(frozen=True)
class Local:
    """A cluster of this machine's cores."""

    workers: int = CPU_COUNT
    processes: bool = False  # whether each core gets a process even if there are few, as for `connect`

    @property
    def total_cores(self) -> int:
        return self.workers

    def client(self) -> AbstractContextManager[Client]:
        return connect(workers=self.workers, processes=self.processes)


@dataclass(frozen=True)
class Scheduler:
    """A cluster that is already running."""

    address: str
    tls: dict[str, str] | None = None  # the paths of the client's TLS files, under "ca_file", "cert" and "key"
    total_cores = None

    def client(self) -> AbstractContextManager[Client]:
        security = None
        if self.tls is not None:
            security = Security(
                require_encryption=True,
                tls_ca_file=self.tls.get("ca_file"),
                tls_client_cert=self.tls.get("cert"),
                tls_client_key=self.tls.get("key"),
            )
        return connect(scheduler=self.address, security=security)


@dataclass(frozen=True)
class Slurm:
    """A cluster with its scheduler in this process, and SLURM jobs that run a worker process on each of their cores."""

    jobs: int  # how many SLURM jobs to keep queued or running
    options: dict[str, Any]  # the keyword arguments of dask_jobqueue.SLURMCluster

    @property
    def total_cores(self) -> int:
        return int(self.jobs * self.options["cores"])

    def client(self) -> AbstractContextManager[Client]:
        if not all(map(importlib.util.find_spec, ("dask_jobqueue", "cryptography"))):
            raise InputError(
                "A SLURM cluster needs dask-jobqueue and cryptography. Install ppdist with its slurm extra."
            )
        if not shutil.which("sbatch"):
            raise InputError("There is no sbatch here. Run this job on a machine that can submit to SLURM.")
        from ppdist.cluster.slurm.client import slurm_client  # it needs the optional packages

        return slurm_client(self.jobs, self.options)
