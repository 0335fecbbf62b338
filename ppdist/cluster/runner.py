"""Running tasks on a cluster, a bounded number at a time, through the loss of workers."""

import concurrent.futures
import functools
import itertools
import queue
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar

from distributed import Client, KilledWorker
from distributed.comm import CommClosedError

import ppdist
from ppdist.cluster import waiting
from ppdist.cluster.waiting import AGAIN, ClusterError
from ppdist.core import heap
from ppdist.core.linalg import blas
from ppdist.errors import InputError
from ppdist.io.files.retries import StorageError

Task = functools.partial[Any]
_Answer = TypeVar("_Answer")
# Enough waiting work that an autoscaler sees a reason to grow, and little enough for any scheduler.
_QUEUED_PER_THREAD, _FEWEST_QUEUED = 8, 32
# Dask gives a task up when three workers die under it, which pre-emption alone can do.
RESUBMISSIONS = 5
_POLL_SECONDS = 2.0

# A fit's tasks carry the plots, so that none is lost with a worker. They run for long enough to be worth it.
warnings.filterwarnings("ignore", "Sending large graph", module="distributed")


class Executor(Protocol):
    def submit(self, task: Task) -> Any:
        """A future."""

    def capacity(self) -> int:
        """How many tasks to have under way."""


def _execute(version: str, task: Task, *arguments: Any) -> Any:
    if version != ppdist.__version__:  # a worker that joins late has missed the pre-flight check
        raise InputError(f"A worker has ppdist {ppdist.__version__}, and the client has {version}. Install the same.")
    heap.keep_freed_memory()
    try:
        with blas.one_thread():  # Dask does the parallel work, and caps BLAS threads only under a nanny
            return task(*arguments)
    except (InputError, StorageError) as error:
        plain = type(error)(*error.args)
    # What led to the error stays behind: it may not survive pickling, and may quote a signed URL.
    raise plain


@contextmanager
def cluster_faults() -> Iterator[None]:
    """Turn what Dask raises when its scheduler is gone into one clear error."""
    try:
        yield
    except (concurrent.futures.CancelledError, CommClosedError) as error:
        raise ClusterError(f"The Dask scheduler was lost. {AGAIN}") from error


def ask(question: Callable[[], _Answer]) -> _Answer:
    """Make a call to the scheduler or the workers. Dask would wait for ever for one that is frozen."""
    answer = concurrent.futures.Future[_Answer]()

    def call() -> None:
        try:
            answer.set_result(question())
        except BaseException as error:
            answer.set_exception(error)

    threading.Thread(target=call, name="ppdist-question", daemon=True).start()
    if not concurrent.futures.wait([answer], waiting.ANSWER_SECONDS).done:
        raise _no_answer()
    try:
        return answer.result()
    except OSError as error:
        raise CommClosedError from error


def _no_answer() -> ClusterError:
    return ClusterError(
        f"The Dask cluster gave no answer in {waiting.in_words(waiting.ANSWER_SECONDS)}. Its scheduler or a worker "
        f"may be frozen, or cut off by the network. {AGAIN}"
    )


class Cluster:
    """Tasks carry what they need, so a lost one can run again on any worker."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self._threads = 0
        self._counted = -float("inf")
        self._wait: waiting.WorkerWait | None = None

    def submit(self, task: Task, *futures: Any, **options: Any) -> Any:
        self._require_scheduler()
        key = f"{task.func.__name__.strip('_')}-{uuid.uuid4().hex}"
        return self.client.submit(functools.partial(_execute, ppdist.__version__, task), *futures, key=key, **options)

    def capacity(self) -> int:
        """How many tasks to have under way. Raises if the cluster has had no worker for too long."""
        if time.monotonic() > self._counted + _POLL_SECONDS:
            self._count_threads()
            self._counted = time.monotonic()
        return max(_QUEUED_PER_THREAD * self._threads, _FEWEST_QUEUED)

    @property
    def awaits_workers(self) -> bool:
        return self._wait is not None

    def _count_threads(self) -> None:
        self._require_scheduler()
        self._threads = sum(ask(self.client.nthreads).values())
        supply = waiting.supplies.get(self.client)
        if supply is not None:
            supply.replenish()
        wait = None if self._threads else self._wait or waiting.WorkerWait(self.client)
        self._wait = wait
        if wait is not None:
            wait.check()

    def _require_scheduler(self) -> None:
        if self.client.status != "running" or self.client.scheduler is None:
            raise CommClosedError


class Threads:
    """For tasks that only direct work, and spend their time waiting for a cluster."""

    def __init__(self, pool: concurrent.futures.Executor) -> None:
        self._pool = pool

    def submit(self, task: Task) -> Any:
        return self._pool.submit(_execute, ppdist.__version__, task)

    def capacity(self) -> int:
        return _FEWEST_QUEUED


class Here:
    """For work that is itself one task."""

    def submit(self, task: Task) -> Any:
        (future := concurrent.futures.Future[Any]()).set_result(task())
        return future

    def capacity(self) -> int:
        return 1


def too_many_deaths(error: KilledWorker) -> ClusterError:
    return ClusterError(
        f"Workers keep dying under one task, last {error.last_worker.address}. They may be short of memory: give "
        f"them more, or use smaller tiles. {AGAIN}"
    )


def _result(future: Any) -> Any:
    """The result of a finished task, which a Dask client has yet to fetch from its worker."""
    try:
        return future.result(timeout=waiting.ANSWER_SECONDS)
    except TimeoutError:
        if getattr(future, "status", "error") == "error":  # the task itself raised it
            raise
        raise _no_answer() from None


def run(
    executor: Executor, tasks: Iterable[Task], follow: Callable[[Any], Task | None] = lambda result: None
) -> Iterator[Any]:
    """Yield results as they come. `follow` may turn a result into the task that continues it."""
    unsent = iter(tasks)
    finished = queue.SimpleQueue[Any]()
    wait = waiting.TaskWait()
    running: dict[Any, tuple[Task, int]] = {}

    def submit(task: Task, resubmitted: int = 0) -> None:
        future = executor.submit(task)
        running[future] = task, resubmitted
        future.add_done_callback(finished.put)

    try:
        with cluster_faults():
            while True:
                for task in itertools.islice(unsent, max(executor.capacity() - len(running), 0)):
                    submit(task)
                if not running:
                    return
                try:
                    future = finished.get(timeout=_POLL_SECONDS)
                except queue.Empty:
                    if isinstance(executor, Cluster) and executor.awaits_workers:  # that wait has its own limit
                        wait = waiting.TaskWait()
                    wait.check()
                    continue
                wait = waiting.TaskWait()
                task, resubmitted = running.pop(future)
                try:
                    result = _result(future)
                except KilledWorker as error:
                    if resubmitted == RESUBMISSIONS:
                        raise too_many_deaths(error) from None
                    submit(task, resubmitted + 1)
                    continue
                if (sequel := follow(result)) is not None:
                    submit(sequel)
                yield result
    finally:
        for future in running:
            # Releasing a Dask future cancels it without waiting for a scheduler that may be gone.
            getattr(future, "release", future.cancel)()
