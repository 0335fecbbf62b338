"""How jobs report progress. They are silent unless a display is set, as the command line does."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

Advance = Callable[[int], None]
Display = Callable[[str, int, int], AbstractContextManager[Advance]]  # description, total, already done

log = logging.getLogger("ppdist")


@contextmanager
def _silent(description: str, total: int, done: int) -> Iterator[Advance]:
    yield lambda amount: None


display: ContextVar[Display] = ContextVar("display", default=_silent)


def meter(description: str, total: int, done: int = 0) -> AbstractContextManager[Advance]:
    return display.get()(description, total, done)
