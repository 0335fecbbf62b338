"""Running tasks on a cluster, a bounded number at a time."""

import functools
import itertools
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from distributed import Client, as_completed

from ppdist.core import blas

Task = functools.partial[Any]
_QUEUED_PER_THREAD = 2


def _execute(task: Task) -> Any:
    # Dask does the parallel work, and caps BLAS threads only under a nanny.
    with blas.one_thread():
        return task()


def run(
    client: Client, tasks: Iterable[Task], follow: Callable[[Any], Task | None] = lambda result: None
) -> Iterator[Any]:
    """Yield results as they come. `follow` may turn a result into the task that continues it.

    Tasks depend on no other and carry what they need, so a lost one can run again on any worker.
    """
    waiting, running = iter(tasks), as_completed(loop=client.loop)
    futures = set()

    def submit(task: Task) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            future = client.submit(
                functools.partial(_execute, task), key=f"{task.func.__name__.strip('_')}-{uuid.uuid4().hex}"
            )
        futures.add(future)
        running.add(future)

    def top_up() -> None:
        room = _QUEUED_PER_THREAD * max(sum(client.nthreads().values()), 2) - len(futures)
        for task in itertools.islice(waiting, max(room, 0)):
            submit(task)

    try:
        top_up()
        for future in running:
            result = future.result()
            futures.remove(future)
            if (task := follow(result)) is not None:
                submit(task)
            top_up()
            yield result
    finally:
        if futures:
            client.cancel(list(futures))
