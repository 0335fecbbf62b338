"""Getting a Dask client."""

import importlib.machinery
import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Security, default_client
from distributed.comm.inproc import global_manager

from ppdist.errors import InputError, whole_number

# Threads of this process start at once and need no port, but share one GIL, so more cores get a process each.
MOST_THREADS = 4
_LOOPBACK = "127.0.0.1:0"
_asked: ContextVar[tuple[int | None, str | None]] = ContextVar("asked", default=(None, None))


@contextmanager
def running_on(workers: int | None, scheduler: str | None) -> Iterator[None]:
    """Where a job that gets no client is to run, if it comes to need one."""
    if workers is not None and scheduler is not None:
        raise InputError("--workers sizes a local cluster, and --scheduler uses another one. Give only one of them.")
    token = _asked.set((None if workers is None else whole_number("workers", workers, 1), scheduler))
    try:
        yield
    finally:
        _asked.reset(token)


@contextmanager
def connect(
    client: Client | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    security: Security | None = None,
    processes: bool = False,
) -> Iterator[Client]:
    """The given client, one for `scheduler`, the active one, or else one for this machine's cores.

    `processes` is for work in many small steps, which threads would spend waiting for Python's lock.
    """
    if (client, workers, scheduler) == (None, None, None):
        workers, scheduler = _asked.get()
    if client is not None and not isinstance(client, Client):
        raise InputError(f"client= must be a distributed.Client, not a {type(client).__name__}.")
    with ExitStack() as stack:
        if scheduler is not None:
            client = stack.enter_context(_remote(scheduler, security))
        elif workers is not None:
            client = stack.enter_context(_local(whole_number("workers", workers, 1), processes))
        yield client or _active() or stack.enter_context(_local(CPU_COUNT, processes))


def _active() -> Client | None:
    try:
        return default_client()
    except ValueError:
        return None


def _remote(address: str, security: Security | None) -> Client:
    try:
        return Client(address, security=security, set_as_default=False, timeout=15)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        hint = " Check the TLS files." if address.startswith("tls:") else ""
        raise InputError(
            f"No Dask scheduler could be reached at {address}: {error.__cause__ or error}.{hint}"
        ) from None


@contextmanager
def _local(cores: int, processes: bool) -> Iterator[Client]:
    layout: dict[str, Any] = {"n_workers": 1, "threads_per_worker": cores, "processes": False}
    if cores > (1 if processes else MOST_THREADS):
        layout = {"n_workers": cores, "threads_per_worker": 1, "processes": True, "host": "127.0.0.1"}
    elif not getattr(global_manager, "_ip", None):
        # Dask would name its in-process addresses by looking up the route to a public host.
        global_manager._ip = "127.0.0.1"  # type: ignore[assignment]
    with (
        dask.config.set({"distributed.worker.profile.enabled": False, "distributed.admin.tick.limit": "1h"}),
        _script_hidden(),
        LocalCluster(
            memory_limit=0,
            silence_logs=logging.CRITICAL,
            scheduler_kwargs={"dashboard": False, "dashboard_address": _LOOPBACK},
            worker_dashboard_address=_LOOPBACK,
            **layout,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextmanager
def _script_hidden() -> Iterator[None]:
    """A new process runs the user's script again, unless that seems to be a package's `__main__` module.

    Workers need nothing from the script, and users' scripts seldom have the guard that would make that safe.
    """
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    main.__spec__ = importlib.machinery.ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec
