"""The clusters that a job file can name."""

import os
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

from dask.system import CPU_COUNT
from distributed import Client, Security

from ppdist.errors import InputError
from ppdist.jobs.cluster import connect
from ppdist.jobs.runner import ClusterError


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

    @contextmanager
    def client(self) -> Iterator[Client]:
        try:
            from dask_jobqueue import SLURMCluster
        except ImportError:
            raise InputError("A SLURM cluster needs dask-jobqueue. Install ppdist with its slurm extra.") from None
        if not shutil.which("sbatch"):
            raise InputError("There is no sbatch here. Run this job on a machine that can submit to SLURM.")
        # Other users share the network, so every connection uses TLS, with certificates made for this job alone.
        options = {"processes": self.options["cores"], "security": True, "job_name": "ppdist-worker"} | self.options
        options["shared_temp_directory"] = options.get("shared_temp_directory") or os.getcwd()  # noqa: PTH109
        options["worker_extra_args"] = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        try:
            cluster = SLURMCluster(scheduler_options=scheduler, **options)
        except ValueError as error:
            raise InputError(f"The SLURM settings cannot be used: {error}") from None
        with cluster:
            try:
                cluster.scale(jobs=self.jobs)
                cluster.sync(cluster._correct_state)  # else a refused submission is only logged, and the job waits
            except RuntimeError as error:
                raise ClusterError(
                    f"SLURM refused the workers' job: {str(error).rpartition('stderr:')[2].strip()}"
                ) from None
            # An adaptive cluster replaces the jobs that end, as at their time limit.
            cluster.adapt(minimum_jobs=self.jobs, maximum_jobs=self.jobs, interval="5s")
            with Client(cluster, set_as_default=False) as client:
                yield client
