"""What a command shows on standard error: progress, warnings, and mistakes without a traceback."""

import gc
import importlib
import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import typer

from ppdist import progress
from ppdist.cli.stopping import INTERRUPTED
from ppdist.errors import FitWarning, InputError, InputWarning


def _say(message: str) -> None:
    print(message, file=sys.stderr)


@contextmanager
def _bar(description: str, total: int, done: int) -> Iterator[progress.Advance]:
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
    def emit(self, record: logging.LogRecord) -> None:
        _say(record.getMessage())


def _load(module: str) -> None:
    """Importing makes millions of objects that stay. Searching them for garbage would take a quarter of its time."""
    if module not in sys.modules:
        gc.disable()
        try:
            importlib.import_module(module)
        finally:
            gc.freeze()
            gc.enable()


def _quieten_dask() -> None:
    """It logs a traceback for each lost connection. What matters reaches the user as an error."""
    for name in ("distributed", "distributed.client", "tornado", "tornado.application", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)


@contextmanager
def terminal(module: str) -> Iterator[None]:
    """A user's mistake exits with 2, a failure of the machine with 1, and an interruption with 130.

    `module` is the one that does the command's work.
    """

    def show(message: Any, *details: Any, **more: Any) -> None:
        _say(f"Warning: {message}")

    token, notices = progress.display.set(_bar), _Notices()
    progress.log.addHandler(notices)
    progress.log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", InputWarning)
            warnings.simplefilter("ignore", FitWarning)  # they are printed with the summary
            warnings.showwarning = show
            _load(module)
            _quieten_dask()  # only now, because it sets its levels when it is imported
            yield
    except (InputError, OSError) as error:
        _say(f"Error: {error}")
        mistake = isinstance(
            error, InputError | PermissionError | NotADirectoryError | IsADirectoryError | FileExistsError
        )
        raise typer.Exit(2 if mistake else 1) from None
    except KeyboardInterrupt:
        _say(INTERRUPTED)
        raise typer.Exit(130) from None
    finally:
        progress.log.removeHandler(notices)
        progress.display.reset(token)
