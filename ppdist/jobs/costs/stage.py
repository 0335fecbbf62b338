"""The estimated cost of one stage of a job, which is its fit or its map."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

_LIBRARY_BYTES = 300 * 2**20  # roughly what a worker takes before it does any work

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Stage:
    left: int  # the evaluations or tiles that are still to do
    core_seconds: float
    most_cores: int  # that it can keep busy
    working_bytes: int

    @property
    def memory(self) -> int:
        """The bytes that a worker with one thread needs."""
        return _LIBRARY_BYTES + self.working_bytes

    def seconds(self, cores: int) -> float:
        return self.core_seconds / max(min(cores, self.most_cores), 1)


def timed(action: Callable[[], _Result]) -> tuple[float, _Result]:
    """Return the seconds that an action takes, and its result."""
    began = time.perf_counter()
    result = action()
    return time.perf_counter() - began, result
