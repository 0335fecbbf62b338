"""The one place where ppdist relies on parts of Dask and dask-jobqueue that they do not promise to keep.

tests/cluster/test_dask_internals.py has a test for each function, which fails if its library has changed.
"""

from typing import Any

from distributed.comm import inproc


def name_inproc_addresses_by_loopback() -> None:
    """Have Dask name its in-process addresses after 127.0.0.1, unless it has already chosen a name.

    Otherwise it finds a name by asking for the route to a public host, and warns on a machine that has none. No option
    of Dask prevents that. If Dask's manager of addresses has gone, this does nothing.
    """
    manager = getattr(inproc, "global_manager", None)
    if manager is not None and not getattr(manager, "_ip", None):
        manager._ip = "127.0.0.1"


def worker_names(cluster: Any) -> list[str]:
    """The names of the workers that are connected to a cluster whose scheduler runs in this process.

    This reads the scheduler's own state, so unlike `Client.scheduler_info` it never waits for an answer.
    """
    workers = list(cluster.scheduler.workers.values())  # a copy, since the scheduler's thread may change them
    return [str(worker.name) for worker in workers]


def job_script(cluster: Any, name: str, options: dict[str, Any]) -> str:
    """The batch script of a job for a dask-jobqueue cluster, whose workers are called `name`, or `name-0` and so on.

    The cluster's own `job_script` gives every job the same placeholder for a name.
    """
    return str(cluster.job_cls(cluster.scheduler_address, name=name, **options).job_script())
