"""Getting a Dask client."""

import importlib.machinery
import logging
import os
import sys
import threading
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from multiprocessing import resource_tracker
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Security, default_client
from distributed.comm.inproc import global_manager

from ppdist.cluster import waiting
from ppdist.errors import InputError, whole_number
from ppdist.io.files import cleanup

# Threads of this process start at once and need no port, but share one GIL, so more cores get a process each.
MOST_THREADS = 4
_LOOPBACK = "127.0.0.1:0"
_asked: ContextVar[tuple[int | None, str | None]] = ContextVar("asked", default=(None, None))
_opened = weakref.WeakSet[Client]()  # the clients that ppdist made, which only a fault can have closed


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
    if client is not None:
        _require_usable(client)
    waiting.chosen_worker_limit()  # a mistake in it shows now, and not when the workers are lost
    with ExitStack() as stack:
        if scheduler is not None:
            client = stack.enter_context(_remote(scheduler, security))
            _opened.add(client)
        elif workers is not None:
            client = stack.enter_context(_local(whole_number("workers", workers, 1), processes))
        yield client or _active() or stack.enter_context(_local(CPU_COUNT, processes))


def _require_usable(client: object) -> None:
    if not isinstance(client, Client):
        raise InputError(f"client= must be a distributed.Client, not a {type(client).__name__}.")
    if client.status in ("closing", "closed"):
        if client in _opened or client in waiting.supplies:
            raise waiting.ClusterError(f"The Dask scheduler was lost. {waiting.AGAIN}")
        raise InputError(
            "client= is a Dask client that is closed, as it is after its `with` block or the loss of its scheduler. "
            "Give an open one, or leave client= out to use this machine's cores."
        )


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
    """A client of a new cluster on this machine, whose temporary files are all in one folder."""
    layout: dict[str, Any] = {"n_workers": 1, "threads_per_worker": cores, "processes": False}
    if cores > (1 if processes else MOST_THREADS):
        layout = {"n_workers": cores, "threads_per_worker": 1, "processes": True, "host": "127.0.0.1"}
        _start_resource_tracker()
    elif not getattr(global_manager, "_ip", None):
        # Dask would name its in-process addresses by looking up the route to a public host.
        global_manager._ip = "127.0.0.1"  # type: ignore[assignment]
    settings: dict[str, Any] = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.limit": "1h"}
    with ExitStack() as stack:
        folder = str(stack.enter_context(cleanup.temporary_folder()))
        scratch = dask.config.get("temporary-directory", None) or folder
        if layout["processes"]:
            layout["env"] = {"TMPDIR": folder}
        stack.enter_context(dask.config.set(settings))
        stack.enter_context(_script_hidden())
        with dask.config.set({"temporary-directory": scratch}):
            cluster = LocalCluster(
                memory_limit=0,
                silence_logs=logging.CRITICAL,
                scheduler_kwargs={"dashboard": False, "dashboard_address": _LOOPBACK},
                worker_dashboard_address=_LOOPBACK,
                **layout,
            )
        stack.enter_context(cluster)
        yield stack.enter_context(Client(cluster, set_as_default=False))


def _start_resource_tracker() -> None:
    """Start the helper process of multiprocessing from a thread of its own.

    Starting it unblocks SIGINT in the calling thread. If Dask's thread did so, the workers would no longer inherit
    the mask with which the command line keeps Ctrl-C from them.
    """
    if os.name == "posix":
        starter = threading.Thread(target=resource_tracker.ensure_running)
        starter.start()
        starter.join()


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
