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
    @property
    def total_cores(self) -> int | None:
        """None where that cannot be known without connecting."""

    def client(self) -> AbstractContextManager[Client]: ...


@dataclass(frozen=True)
class Local:
    workers: int = CPU_COUNT
    processes: bool = False  # as for `connect`

    @property
    def total_cores(self) -> int:
        return self.workers

    def client(self) -> AbstractContextManager[Client]:
        return connect(workers=self.workers, processes=self.processes)


@dataclass(frozen=True)
class Scheduler:
    """A cluster that is already running."""

    address: str
    tls: dict[str, str] | None = None
    total_cores = None

    def client(self) -> AbstractContextManager[Client]:
        security = None
        if self.tls is not None:
            files = {"tls_ca_file": "ca_file", "tls_client_cert": "cert", "tls_client_key": "key"}
            security = Security(require_encryption=True, **{name: self.tls.get(key) for name, key in files.items()})
        return connect(scheduler=self.address, security=security)


@dataclass(frozen=True)
class Slurm:
    """The scheduler runs in this process, and each SLURM job runs one worker process for each of its cores."""

    jobs: int
    options: dict[str, Any]  # for dask_jobqueue.SLURMCluster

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
        from ppdist.cluster.slurm import slurm_client

        return slurm_client(self.jobs, self.options)
