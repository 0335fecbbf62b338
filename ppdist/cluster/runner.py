"""Running tasks on a cluster, a bounded number at a time, through the loss of workers."""

import concurrent.futures
import functools
import itertools
import queue
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

import dask
from distributed import Client, KilledWorker
from distributed.comm import CommClosedError

import ppdist
from ppdist.cluster import waiting
from ppdist.cluster.faults import ask, cluster_faults, result_of, too_many_deaths
from ppdist.core import heap
from ppdist.core.linalg import blas
from ppdist.errors import InputError
from ppdist.io.files.retries import StorageError

# A function with its arguments. It carries all that it needs, so a lost task can run again on any worker.
Task = functools.partial[Any]
# How many tasks are under way for each thread of a cluster, and at least. These round numbers give enough waiting work
# that an autoscaler sees a reason to grow, and little enough for any scheduler.
_QUEUED_PER_THREAD = 8
_FEWEST_QUEUED = 32
# How often a task is submitted again after Dask has given it up. By default Dask does so once more than three workers
# have died under it, which pre-emption alone can cause. This round number outlasts that, yet stops a lethal task.
RESUBMISSIONS = 5
# How often a job counts the cluster's workers, and checks how long it has waited.
_POLL_SECONDS = 2.0
# Dask's settings belong to the whole process, so only one thread at a time may change and restore them.
_dask_settings_lock = threading.Lock()


class Executor(Protocol):
    """Where `run` sends its tasks."""

    def submit(self, task: Task) -> Any:
        """Start a task, and return its future: Dask's, or that of `concurrent.futures`."""

    def capacity(self) -> int:
        """How many tasks to have under way."""


def _execute(version: str, task: Task, *arguments: Any) -> Any:
    """Run a task on a worker, for a client that has this `version` of ppdist."""
    if version != ppdist.__version__:  # a worker that joins late has missed the pre-flight check
        raise InputError(f"A worker has ppdist {ppdist.__version__}, and the client has {version}. Install the same.")
    heap.keep_freed_memory()
    try:
        with blas.one_thread():  # Dask does the parallel work, and caps BLAS threads only under a nanny
            return task(*arguments)
    except (InputError, StorageError) as error:
        bare_error = type(error)(*error.args)
    # What led to the error stays behind: it may not survive pickling, and may quote a signed URL.
    raise bare_error


@contextmanager
def _large_tasks_allowed() -> Iterator[None]:
    """During the block, Dask does not warn that a task is large.

    A fit's tasks carry the plots, so that none is lost with a worker. They run for long enough to be worth it.
    """
    with _dask_settings_lock, dask.config.set({"distributed.admin.large-graph-warning-threshold": sys.maxsize}):
        yield


class Cluster:
    """The executor that runs tasks on the workers of a Dask client."""

    def __init__(self, client: Client, name: str | None = None) -> None:
        """`name` is what Dask calls the tasks, if not by their functions."""
        self.client = client
        self._name = name
        self.threads = 0  # of all workers, when they were last counted
        self._counted_at = -float("inf")
        self._worker_wait: waiting.WorkerWait | None = None  # None while there is a worker

    def submit(self, task: Task, *futures: Any, **options: Any) -> Any:
        """Start a task, with the results of `futures` as further arguments. `options` go to `Client.submit`."""
        self._require_scheduler()
        key = f"{self._name or task.func.__name__.strip('_')}-{uuid.uuid4().hex}"
        call = functools.partial(_execute, ppdist.__version__, task)
        with _large_tasks_allowed():
            return self.client.submit(call, *futures, key=key, **options)

    def capacity(self) -> int:
        """How many tasks to have under way. Raises if the cluster has had no worker for too long."""
        if time.monotonic() > self._counted_at + _POLL_SECONDS:
            self._check_workers()
            self._counted_at = time.monotonic()
        return max(_QUEUED_PER_THREAD * self.threads, _FEWEST_QUEUED)

    @property
    def awaits_workers(self) -> bool:
        """Whether the cluster had no worker when they were last counted."""
        return self._worker_wait is not None

    def _check_workers(self) -> None:
        """Count the workers' threads, replace lost workers where ppdist supplies them, and time any wait for one."""
        self._require_scheduler()
        self.threads = sum(ask(self.client.nthreads).values())
        supply = waiting.supplies.get(self.client)
        if supply is not None:
            supply.replenish()
        if self.threads:
            self._worker_wait = None
            return
        if self._worker_wait is None:
            self._worker_wait = waiting.WorkerWait(self.client)
        self._worker_wait.check()

    def _require_scheduler(self) -> None:
        if self.client.status != "running" or self.client.scheduler is None:
            raise CommClosedError


class ThreadExecutor:
    """The executor that runs tasks in local threads. It suits tasks that spend their time waiting for a cluster."""

    def __init__(self, pool: concurrent.futures.Executor) -> None:
        self._pool = pool

    def submit(self, task: Task) -> Any:
        return self._pool.submit(_execute, ppdist.__version__, task)

    def capacity(self) -> int:
        return _FEWEST_QUEUED


class InlineExecutor:
    """The executor that runs each task at once, in the calling thread. It suits work that is itself one task."""

    def submit(self, task: Task) -> Any:
        future = concurrent.futures.Future[Any]()
        future.set_result(task())
        return future

    def capacity(self) -> int:
        return 1


class _Attempt(NamedTuple):
    task: Task
    resubmissions: int  # how often the task has been submitted before


class _RunningTasks:
    """The tasks that one call of `run` has under way."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._attempts: dict[Any, _Attempt] = {}  # by future
        self._finished = queue.SimpleQueue[Any]()  # the futures that are done

    def __len__(self) -> int:
        return len(self._attempts)

    def submit(self, task: Task, resubmissions: int = 0) -> None:
        future = self._executor.submit(task)
        self._attempts[future] = _Attempt(task, resubmissions)
        future.add_done_callback(self._finished.put)

    def fill(self, tasks: Iterator[Task]) -> None:
        """Take and submit as many of the tasks as the executor has room for."""
        room = max(self._executor.capacity() - len(self), 0)
        for task in itertools.islice(tasks, room):
            self.submit(task)

    def next_finished(self) -> tuple[Any, _Attempt] | None:
        """The future and the attempt that finish next, or None if none does within `_POLL_SECONDS`."""
        try:
            future = self._finished.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            return None
        return future, self._attempts.pop(future)

    def abandon(self) -> None:
        """Cancel every task that is still under way."""
        for future in self._attempts:
            # Releasing a Dask future cancels it without waiting for a scheduler that may be gone.
            getattr(future, "release", future.cancel)()


def run(
    executor: Executor, tasks: Iterable[Task], follow: Callable[[Any], Task | None] = lambda result: None
) -> Iterator[Any]:
    """Yield the results of the tasks in the order in which they finish. Tasks are taken only as there is room.

    `follow` may turn a result into the task that continues it. If a task raises, the others are cancelled.
    """
    unsent = iter(tasks)
    running = _RunningTasks(executor)
    wait = waiting.TaskWait()
    try:
        with cluster_faults():
            while True:
                running.fill(unsent)
                if not running:
                    return
                finished = running.next_finished()
                if finished is None:
                    if isinstance(executor, Cluster) and executor.awaits_workers:  # that wait has its own limit
                        wait = waiting.TaskWait()
                    wait.check()
                    continue
                wait = waiting.TaskWait()
                future, attempt = finished
                try:
                    result = result_of(future)
                except KilledWorker as error:
                    if attempt.resubmissions == RESUBMISSIONS:
                        raise too_many_deaths(error) from None
                    running.submit(attempt.task, attempt.resubmissions + 1)
                    continue
                next_task = follow(result)
                if next_task is not None:
                    running.submit(next_task)
                yield result
    finally:
        running.abandon()
