"""What a command shows on standard error: progress, warnings, and mistakes without a traceback."""

import gc
import importlib
import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import typer

from ppdist import progress
from ppdist.cli.stopping import INTERRUPTED
from ppdist.errors import FitWarning, InputError, InputWarning

# The errors that a user mends by changing the command. Any other OSError is a failure of the machine.
_MISTAKES = (InputError, PermissionError, NotADirectoryError, IsADirectoryError, FileExistsError)


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


@contextmanager
def _progress_bar(description: str, total: int, done: int) -> Iterator[progress.Advance]:
    """Show a bar that starts at `done` of `total`, and yield the function that advances it."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    columns = (
        "{task.description:<20}",
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
    )
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False, refresh_per_second=4) as bars:
        task = bars.add_task(description, total=total, completed=done)
        yield lambda amount: bars.advance(task, amount)


class _Notices(logging.Handler):
    """Prints what a job logs about its progress."""

    def __init__(self, wording: Callable[[str], str]) -> None:
        super().__init__()
        self._wording = wording
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        """A record that is marked `once` is left out if its text has been said."""
        message = record.getMessage()
        if message not in self._said:
            _say(self._wording(message))
        if getattr(record, "once", False):
            self._said.add(message)


def _load(module: str) -> None:
    """Import a module with the garbage collector off.

    Importing makes millions of objects that stay. Searching them for garbage would take a quarter of its time.
    """
    if module not in sys.modules:
        gc.disable()
        try:
            importlib.import_module(module)
        finally:
            gc.freeze()
            gc.enable()


def _quieten_dask() -> None:
    """Silence Dask's log, which has a traceback for each lost connection. What matters is raised as an error."""
    for name in ("distributed", "distributed.client", "tornado", "tornado.application", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)


@contextmanager
def terminal(module: str, wording: Callable[[str], str]) -> Iterator[None]:
    """Import the `module` that does a command's work, and show that work's messages in the command's `wording`.

    A user's mistake exits with 2, a failure of the machine with 1, and an interruption with 130.
    """

    def show_warning(message: Any, *details: Any, **more: Any) -> None:
        _say(f"Warning: {wording(str(message))}")

    display_token = progress.display.set(_progress_bar)
    notices = _Notices(wording)
    progress.log.addHandler(notices)
    progress.log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", InputWarning)
            warnings.simplefilter("ignore", FitWarning)  # they are printed with the summary
            warnings.showwarning = show_warning
            _load(module)
            _quieten_dask()  # after the import, in which Dask sets its own levels
            yield
    except (InputError, OSError) as error:
        _say(f"Error: {wording(str(error))}")
        raise typer.Exit(2 if isinstance(error, _MISTAKES) else 1) from None
    except KeyboardInterrupt:
        _say(INTERRUPTED)
        raise typer.Exit(130) from None
    finally:
        progress.log.removeHandler(notices)
        progress.display.reset(display_token)
