"""What a command shows on standard error: progress, warnings, and mistakes without a traceback."""

import importlib
import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import typer

from ppdist.errors import FitWarning, InputError, InputWarning
from ppdist.jobs import progress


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


def _quieten_dask() -> None:
    """It logs a traceback for each lost connection. What matters reaches the user as an error."""
    importlib.import_module("ppdist.jobs.cluster")  # Dask sets its levels when it is imported
    for name in ("distributed", "distributed.client", "tornado", "tornado.application", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)


@contextmanager
def terminal(*, cluster: bool = False) -> Iterator[None]:
    """A user's mistake exits with 2, a failure of the machine with 1, and an interruption with 130."""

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
            if cluster:
                _quieten_dask()
            yield
    except (InputError, OSError) as error:
        _say(f"Error: {error}")
        mistake = isinstance(
            error, InputError | PermissionError | NotADirectoryError | IsADirectoryError | FileExistsError
        )
        raise typer.Exit(2 if mistake else 1) from None
    except KeyboardInterrupt:
        _say("Interrupted. The same command will go on from here.")
        raise typer.Exit(130) from None
    finally:
        progress.log.removeHandler(notices)
        progress.display.reset(token)
