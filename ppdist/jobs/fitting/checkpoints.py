"""Pieces of a fit whose results are small records. Only those that the store has no record of are run."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from ppdist.cluster import runner
from ppdist.io.stores.store import Store
from ppdist.progress import Advance


def _recorded(store: Store, key: str, work: Callable[[], Any]) -> tuple[str, Any]:
    result = work()
    record = result.to_record() if hasattr(result, "to_record") else result
    store.put_record(key, record)
    return key, record


def checkpointed(executor: runner.Executor, store: Store, work: Mapping[str, Any], advance: Advance) -> list[Any]:
    """The record of each piece of work, in order: from the store, or else by doing it."""
    records = {key: store.record(key) for key in work}
    tasks = [partial(_recorded, store, key, work[key]) for key in work if records[key] is None]
    advance(len(work) - len(tasks))
    for key, record in runner.run(executor, tasks):
        records[key] = record
        advance(1)
    return list(records.values())
