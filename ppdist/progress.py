"""How jobs report progress. They are silent unless a display is set, as the command line does."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

# A function that a job calls with the number of steps that it has just finished.
Advance = Callable[[int], None]
# A function that shows a meter for the length of a block. It has the arguments of `meter`.
Display = Callable[[str, int, int], AbstractContextManager[Advance]]

# The logger of the whole package. Only the command line gives it a handler.
log = logging.getLogger("ppdist")


@contextmanager
def _silent(description: str, total: int, done: int) -> Iterator[Advance]:
    yield lambda amount: None


display: ContextVar[Display] = ContextVar("display", default=_silent)


def meter(description: str, total: int, done: int = 0) -> AbstractContextManager[Advance]:
    """A block that shows the progress of `total` steps, of which an earlier run has finished `done`."""
    return display.get()(description, total, done)


@contextmanager
def without_meters() -> Iterator[None]:
    """During the block, this thread shows no progress. It is for a job that is itself one step of another."""
    token = display.set(_silent)
    try:
        yield
    finally:
        display.reset(token)
