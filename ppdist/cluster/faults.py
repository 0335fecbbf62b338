"""Turning a lost or frozen Dask cluster into a clear error, where Dask would raise an obscure one or wait for ever."""

import concurrent.futures
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from distributed import KilledWorker
from distributed.comm import CommClosedError

from ppdist.cluster import waiting
from ppdist.cluster.waiting import AGAIN, ClusterError

_Answer = TypeVar("_Answer")


@contextmanager
def cluster_faults() -> Iterator[None]:
    """Turn what Dask raises when its scheduler is gone into one clear error."""
    try:
        yield
    except (concurrent.futures.CancelledError, CommClosedError) as error:
        raise ClusterError(f"The Dask scheduler was lost. {AGAIN}") from error


def ask(question: Callable[[], _Answer]) -> _Answer:
    """Call the scheduler or the workers, with a time limit. Dask would wait for ever for one that is frozen."""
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


def too_many_deaths(error: KilledWorker) -> ClusterError:
    """The error to raise for a task under which workers keep dying."""
    return ClusterError(
        f"Workers keep dying under one task, last {error.last_worker.address}. They may be short of memory: give "
        f"them more, or use smaller tiles. {AGAIN}"
    )


def result_of(future: Any) -> Any:
    """The result of a finished task, which a Dask client has yet to fetch from its worker."""
    try:
        return future.result(timeout=waiting.ANSWER_SECONDS)
    except TimeoutError:
        if getattr(future, "status", "error") == "error":  # the task itself raised it
            raise
        raise _no_answer() from None
