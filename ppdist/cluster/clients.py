"""Choosing the Dask client on which a job runs: the user's, one for a scheduler's address, or a local one."""

import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar

from dask.system import CPU_COUNT
from distributed import Client, Security, default_client

from ppdist.cluster import waiting
from ppdist.cluster.local import local_client
from ppdist.errors import InputError, whole_number

# The most cores that are used through threads of this process. Threads start at once and need no port, but share one
# GIL, so more cores get a process each.
MOST_THREADS = 4
# How long to try to reach a scheduler. This round number trades a slow network against a late error for a typo.
_CONNECT_SECONDS = 15
# The `workers` and the `scheduler` that `running_on` has set.
_default_cluster: ContextVar[tuple[int | None, str | None]] = ContextVar("default_cluster", default=(None, None))
# The clients that ppdist opened for a scheduler's address. If a job finds one closed, a fault has closed it.
_opened = weakref.WeakSet[Client]()


@contextmanager
def running_on(workers: int | None, scheduler: str | None) -> Iterator[None]:
    """During the block, run any job that is given no client on this many local cores, or on this scheduler.

    Nothing is started until a job needs it.
    """
    if workers is not None and scheduler is not None:
        raise InputError("`workers=` sizes a local cluster, and `scheduler=` uses another one. Give only one of them.")
    if workers is not None:
        workers = whole_number("workers", workers, 1)
    token = _default_cluster.set((workers, scheduler))
    try:
        yield
    finally:
        _default_cluster.reset(token)


@contextmanager
def connect(
    client: Client | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    security: Security | None = None,
    processes: bool = False,
) -> Iterator[Client]:
    """A client for the length of the block. One that is opened here is closed when the block ends.

    It is the first of these that there is: a client of the `scheduler` at that address, a client of a new local cluster
    of `workers` cores, the given `client`, Dask's default client, and a client of a new cluster of all local cores.

    `processes` gives each local core a process even if there are few. It is for work in many small steps, which threads
    would spend waiting for the GIL.
    """
    if client is not None:
        _require_usable(client)
    elif workers is None and scheduler is None:
        workers, scheduler = _default_cluster.get()
    waiting.chosen_worker_limit()  # a mistake in it shows now, and not when the workers are lost
    with ExitStack() as stack:
        if scheduler is not None:
            client = stack.enter_context(_remote_client(scheduler, security))
            _opened.add(client)
        elif workers is not None:
            client = stack.enter_context(_client_of_cores(whole_number("workers", workers, 1), processes))
        yield client or _default_client() or stack.enter_context(_client_of_cores(CPU_COUNT, processes))


def _require_usable(client: object) -> None:
    """Raise unless the argument is an open Dask client. The error blames the user only for a client of their own."""
    if not isinstance(client, Client):
        raise InputError(f"client= must be a distributed.Client, not a {type(client).__name__}.")
    if client.status in ("closing", "closed"):
        if client in _opened or client in waiting.supplies:
            raise waiting.ClusterError(f"The Dask scheduler was lost. {waiting.AGAIN}")
        raise InputError(
            "client= is a Dask client that is closed, as it is after its `with` block or the loss of its scheduler. "
            "Give an open one, or leave client= out to use this machine's cores."
        )


def _default_client() -> Client | None:
    try:
        return default_client()
    except ValueError:
        return None


def _remote_client(address: str, security: Security | None) -> Client:
    try:
        return Client(address, security=security, set_as_default=False, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        hint = " Check the TLS files." if address.startswith("tls:") else ""
        raise InputError(
            f"No Dask scheduler could be reached at {address}: {error.__cause__ or error}.{hint}"
        ) from None


def _client_of_cores(cores: int, prefer_processes: bool) -> AbstractContextManager[Client]:
    most_threads = 1 if prefer_processes else MOST_THREADS
    return local_client(cores, processes=cores > most_threads)
