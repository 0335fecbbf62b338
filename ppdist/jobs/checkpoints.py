"""Pieces of a fit whose results are small records. Only those that the store has no record of are run."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Protocol

from ppdist.io.store import Store
from ppdist.jobs import runner
from ppdist.jobs.progress import Advance


class Recorded(Protocol):
    def to_record(self) -> Any: ...


def _warm_up(store: Store, key: str, work: Callable[[], Recorded]) -> tuple[str, Any]:
    record = work().to_record()
    store.put_record(key, record)
    return key, record


def checkpointed(executor: runner.Executor, store: Store, work: Mapping[str, Any], advance: Advance) -> list[Any]:
    """The record of each piece of work, in order: from the store, or else by doing it."""
    records = {key: store.record(key) for key in work}
    tasks = [partial(_warm_up, store, key, work[key]) for key in work if records[key] is None]
    advance(len(work) - len(tasks))
    for key, record in runner.run(executor, tasks):
        records[key] = record
        advance(1)
    return list(records.values())
