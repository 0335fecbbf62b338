"""Checks on a cluster's workers, made before a job changes anything."""

import os
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from distributed import Client

from ppdist.cluster import runner
from ppdist.errors import InputError
from ppdist.io.stores import lease
from ppdist.io.stores.store import Store

# Those whose objects travel between processes, or that decide the numbers.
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
    """Every worker must have the client's versions, write to any held `store`, and succeed at each of `reads`."""
    if client.scheduler is not None and client.scheduler.address.startswith("inproc:"):
        return
    # A first task waits for a worker, and makes an autoscaler start one.
    list(runner.run(_Unchecked(client), [partial(os.getpid)]))
    with runner.cluster_faults():
        workers = _check_versions(client)
    list(runner.run(_Pinned(client), (partial(_preflight, worker, store, reads) for worker in workers)))


class _Unchecked(runner.Cluster):
    """Sends a task as it is, so that a worker can run it whatever ppdist it has, or none."""

    def submit(self, task: runner.Task, *futures: Any, **options: Any) -> Any:
        return self.client.submit(task, pure=False)


class _Pinned(runner.Cluster):
    """Sends a task to the worker that is its first argument, or to another if that one has gone."""

    def submit(self, task: runner.Task, *futures: Any, **options: Any) -> Any:
        return super().submit(task, workers=[task.args[0]], allow_other_workers=True)


def _check_versions(client: Client) -> list[str]:
    """The addresses of the workers, all of which have the client's versions, as has the scheduler."""
    found: Any = runner.ask(partial(client.get_versions, packages=_PACKAGES))
    workers = {address: report for address, report in found["workers"].items() if isinstance(report, dict)}
    ours = _versions(found["client"])
    for name, report in [("The scheduler", found["scheduler"]), *((f"The worker {a}", r) for a, r in workers.items())]:
        theirs = _versions(report)
        if differing := [package for package in ours if theirs.get(package) != ours[package]]:
            details = "; ".join(f"{p} is {theirs.get(p) or 'missing'}, not {ours[p]}" for p in differing)
            raise InputError(f"{name} differs from the client: {details}. Use one environment or image for all.")
    return list(workers)


def _versions(report: dict[str, Any]) -> dict[str, str | None]:
    packages = report["packages"]
    python = ".".join(packages["python"].split(".")[:2])
    return {"python": python} | {name: packages.get(name) for name in ("dask", "distributed", *_PACKAGES)}


def _preflight(worker: str, store: Store | None, reads: Sequence[Callable[[], object]]) -> None:
    try:
        if store is not None:
            _try_writing(store)
        for read in reads:
            read()
    except (InputError, PermissionError) as error:
        raise InputError(f"The worker {worker} cannot do this job. {error}") from None


def _try_writing(store: Store) -> None:
    assert store.held is not None
    if not store.held.is_held():
        raise InputError(f"It does not see {store.location}. Use a bucket or a disk that all machines share.")
    probe = store.location / lease.FOLDER / f"probe-{uuid.uuid4().hex}"
    probe.write(b"")
    probe.remove()
