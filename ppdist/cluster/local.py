"""A Dask cluster on this machine, which listens only on loopback and leaves no file behind."""

import importlib.machinery
import logging
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from typing import Any

import dask
from distributed import Client, LocalCluster

from ppdist.cluster import dask_internals
from ppdist.io.files import cleanup

# Dask serves HTTP even without a dashboard. This address keeps that on loopback, at any free port.
LOOPBACK = "127.0.0.1:0"
# Dask's settings while the cluster exists: no profiler, and no complaint when a long computation delays its event loop.
_SETTINGS: dict[str, Any] = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.limit": "1h"}


@contextmanager
def local_client(cores: int, *, processes: bool) -> Iterator[Client]:
    """A client of a new cluster with a worker process for each core, or else a thread of this process for each.

    The cluster's temporary files are all in one folder, which is removed with it.
    """
    with ExitStack() as stack:
        folder = str(stack.enter_context(cleanup.temporary_folder()))
        if processes:
            _start_resource_tracker()
            layout = {"n_workers": cores, "threads_per_worker": 1, "host": "127.0.0.1", "env": {"TMPDIR": folder}}
        else:
            dask_internals.name_inproc_addresses_by_loopback()
            layout = {"n_workers": 1, "threads_per_worker": cores}
        stack.enter_context(dask.config.set(_SETTINGS))
        stack.enter_context(_script_hidden())
        scratch = dask.config.get("temporary-directory", None) or folder
        with dask.config.set({"temporary-directory": scratch}):
            cluster = LocalCluster(
                processes=processes,
                memory_limit=0,
                silence_logs=logging.CRITICAL,
                scheduler_kwargs={"dashboard": False, "dashboard_address": LOOPBACK},
                worker_dashboard_address=LOOPBACK,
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
    """During the block, keep new worker processes from running the user's script again.

    Workers need nothing from the script, and users' scripts seldom have the guard that would make running it safe.
    multiprocessing skips a script that seems to be a package's `__main__` module, so it is made to seem one.
    """
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    main.__spec__ = importlib.machinery.ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec
