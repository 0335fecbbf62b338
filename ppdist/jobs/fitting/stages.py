"""The one driver of all tuning, designs, searches and folds: it runs their stages as tasks that each leave a record."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from ppdist.cluster import runner
from ppdist.core.jit import Array
from ppdist.inference.stages import Codec, Stages
from ppdist.io.files.fingerprint import digest
from ppdist.io.stores.store import Store
from ppdist.progress import Advance

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class StoredStages(Stages):
    """Runs only the tasks of which the store has no record."""

    executor: runner.Executor
    store: Store | None  # without one, all tasks are run

    def run(
        self, tasks: Mapping[str, Callable[[], _Result]], codec: Codec[_Result], advance: Advance | None = None
    ) -> list[_Result]:
        advance = advance or (lambda done: None)
        records = {key: None if self.store is None else self.store.record(key) for key in tasks}
        missing = [partial(_recorded, self.store, key, tasks[key], codec) for key in tasks if records[key] is None]
        advance(len(tasks) - len(missing))
        for key, record in runner.run(self.executor, missing):
            records[key] = record
            advance(1)
        return [codec.decode(record) for record in records.values()]

    def digest(self, positions: Sequence[Array]) -> str:
        return digest(*positions)


def _recorded(store: Store | None, key: str, task: Callable[[], _Result], codec: Codec[_Result]) -> tuple[str, Any]:
    """Run a task and write its record, on the worker."""
    record = codec.encode(task())
    if store is not None:
        store.put_record(key, record)
    return key, record
