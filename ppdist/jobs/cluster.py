"""Getting a Dask client."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, default_client

from ppdist.errors import InputError, whole_number


@contextmanager
def connect(
    client: Client | None = None, *, workers: int | None = None, scheduler: str | None = None
) -> Iterator[Client]:
    """The given client, one for `scheduler`, the active one, or else one for this machine's cores."""
    if workers is not None and scheduler is not None:
        raise InputError("--workers sizes a local cluster, and --scheduler uses another one. Give only one of them.")
    if client is not None and not isinstance(client, Client):
        raise InputError(f"client= must be a distributed.Client, not a {type(client).__name__}.")
    with ExitStack() as stack:
        if scheduler is not None:
            client = stack.enter_context(_remote(scheduler))
        elif workers is not None:
            client = stack.enter_context(_local(whole_number("workers", workers, 1)))
        yield client or _active() or stack.enter_context(_local(CPU_COUNT))


def _active() -> Client | None:
    try:
        return default_client()
    except ValueError:
        return None


def _remote(address: str) -> Client:
    try:
        return Client(address, set_as_default=False, timeout=15)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}") from None


@contextmanager
def _local(threads: int) -> Iterator[Client]:
    """Threads of this process. The heavy work releases the GIL, and threads need no `__main__` guard,
    no second import of the libraries and no port through which another user could run code.
    """
    quiet = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.limit": "1h"}
    with (
        dask.config.set(quiet),
        LocalCluster(
            n_workers=1,
            threads_per_worker=threads,
            processes=False,
            memory_limit=0,
            silence_logs=logging.CRITICAL,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            worker_dashboard_address=None,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
