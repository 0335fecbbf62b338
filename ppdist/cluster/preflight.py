"""Checks on a cluster's workers, made before a job changes anything."""

import os
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from distributed import Client

from ppdist.cluster import runner
from ppdist.cluster.faults import ask, cluster_faults
from ppdist.errors import InputError
from ppdist.io.stores import lease
from ppdist.io.stores.store import Store

# The packages whose versions must agree: their objects travel between processes, or they decide the numbers.
_PACKAGES = [
    "ppdist",
    "numba",
    "numpy",
    "scipy",
    "qdldl",
    "pandas",
    "xarray",
    "zarr",
    "formulaic",
    "rasterio",
    "pyproj",
]


def check_cluster(client: Client, store: Store | None, reads: Sequence[Callable[[], object]] = ()) -> None:
    """Raise unless every worker has the client's versions, can write to `store`, and succeeds at each of `reads`.

    `store` must be held, or be None for a job that writes none. A cluster inside this process needs no check.
    """
    if client.scheduler is not None and client.scheduler.address.startswith("inproc:"):
        return
    # A first task waits for a worker, and makes an autoscaler start one.
    list(runner.run(_Unchecked(client), [partial(os.getpid)]))
    with cluster_faults():
        workers = _check_versions(client)
    checks = (partial(_preflight, worker, store, reads) for worker in workers)
    list(runner.run(_Pinned(client), checks))


class _Unchecked(runner.Cluster):
    """An executor that sends a task as it is, so that a worker can run it whatever ppdist it has, or none."""

    def submit(self, task: runner.Task, *futures: Any, **options: Any) -> Any:
        return self.client.submit(task, pure=False)


class _Pinned(runner.Cluster):
    """An executor that sends a task to the worker that is its first argument, or to another if that one has gone."""

    def submit(self, task: runner.Task, *futures: Any, **options: Any) -> Any:
        return super().submit(task, workers=[task.args[0]], allow_other_workers=True)


def _check_versions(client: Client) -> list[str]:
    """Raise unless the scheduler and the workers have the client's versions. Returns the workers' addresses."""
    reports: Any = ask(partial(client.get_versions, packages=_PACKAGES))
    workers = {address: report for address, report in reports["workers"].items() if isinstance(report, dict)}
    expected = _versions(reports["client"])
    _require_versions("The scheduler", _versions(reports["scheduler"]), expected)
    for address, report in workers.items():
        _require_versions(f"The worker {address}", _versions(report), expected)
    return list(workers)


def _require_versions(process: str, versions: dict[str, str | None], expected: dict[str, str | None]) -> None:
    differences = [
        f"{package} is {versions[package] or 'missing'}, not {version}"
        for package, version in expected.items()
        if versions[package] != version
    ]
    if differences:
        details = "; ".join(differences)
        raise InputError(f"{process} differs from the client: {details}. Use one environment or image for all.")


def _versions(report: dict[str, Any]) -> dict[str, str | None]:
    """The versions that must agree, from Dask's report on one process. Python's patch level may differ."""
    packages = report["packages"]
    python = ".".join(packages["python"].split(".")[:2])
    return {"python": python} | {name: packages.get(name) for name in ("dask", "distributed", *_PACKAGES)}


def _preflight(worker: str, store: Store | None, reads: Sequence[Callable[[], object]]) -> None:
    """The task with which a worker shows that it can reach the job's store and inputs."""
    try:
        if store is not None:
            _try_writing(store)
        for read in reads:
            read()
    except (InputError, PermissionError) as error:
        raise InputError(f"The worker {worker} cannot do this job. {error}") from None


def _try_writing(store: Store) -> None:
    """Check that this process sees the job's lease, and so the same store as the client, and can write beside it."""
    assert store.held is not None
    if not store.held.is_held():
        raise InputError(f"It does not see {store.location}. Use a bucket or a disk that all machines share.")
    probe = store.location / lease.FOLDER / f"probe-{uuid.uuid4().hex}"
    probe.write(b"")
    probe.remove()
