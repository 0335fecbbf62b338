"""What this process must clear away if it is stopped before it can leave its `with` blocks.

The command line clears all of it on a signal (`cli/stopping.py`). In another program, only SIGTERM needs care, since
Python runs no exit handler after it: while a temporary folder exists, SIGTERM removes that and then ends the process.
"""

import atexit
import functools
import glob
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TypeVar

_Entry = TypeVar("_Entry")
_folders: list[str] = []  # the temporary folders that exist now
_patterns: list[str] = []  # glob patterns of further folders to remove on a stop
_actions: list[Callable[[], object]] = []  # the functions to call on a stop


@contextmanager
def temporary_folder(parent: str | None = None, prefix: str = "ppdist-") -> Iterator[Path]:
    """A new folder that only its owner can read. It is removed when the block ends, or the process is stopped."""
    _disown_in_forks()
    folder = tempfile.mkdtemp(prefix=prefix, dir=parent)
    _folders.append(folder)
    _replace_handler(signal.SIG_DFL, _remove_and_terminate)
    try:
        yield Path(folder)
    finally:
        if folder in _folders:  # a forked child leaves its parent's folders alone
            shutil.rmtree(folder, ignore_errors=True)
            _folders.remove(folder)
        if not _folders:
            _replace_handler(_remove_and_terminate, signal.SIG_DFL)


def lasting_folder() -> Path:
    """A new temporary folder that lasts as long as this process."""
    stack = ExitStack()
    atexit.register(stack.close)
    return stack.enter_context(temporary_folder())


def is_temporary(path: str) -> bool:
    """Whether a path lies in one of the temporary folders of this process."""
    return any(Path(path).is_relative_to(folder) for folder in _folders.copy())


@contextmanager
def removed_on_stop(parent: str, pattern: str) -> Iterator[None]:
    """During the block, the folders in `parent` whose names match `pattern` count as temporary."""
    _disown_in_forks()
    with _listed(_patterns, f"{glob.escape(parent)}/{pattern}"):
        yield


@contextmanager
def called_on_stop(action: Callable[[], object]) -> Iterator[None]:
    """If the command is stopped during the block, `action` is called from another thread, and gets under a second."""
    with _listed(_actions, action):
        yield


def folders() -> list[str]:
    """The folders to remove if the process were stopped now."""
    matches = [path for pattern in _patterns.copy() for path in glob.glob(pattern)]  # noqa: PTH207
    return _folders + matches


def actions() -> list[Callable[[], object]]:
    """The functions to call if the process were stopped now."""
    return _actions.copy()


@contextmanager
def _listed(entries: list[_Entry], entry: _Entry) -> Iterator[None]:
    """Keep an entry in one of this module's lists for the length of the block."""
    entries.append(entry)
    try:
        yield
    finally:
        if entry in entries:
            entries.remove(entry)


def _replace_handler(old: object, new: Callable[..., None] | signal.Handlers) -> None:
    """Change the handler of SIGTERM only if it is `old`, so that a program's own handler stays."""
    if threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGTERM) is old:
        signal.signal(signal.SIGTERM, new)


def _remove_and_terminate(number: int, frame: object) -> None:
    """Handle a signal by removing the temporary folders, and then ending the process as the signal would have."""
    for folder in folders():
        shutil.rmtree(folder, ignore_errors=True)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # the first process of a container is not ended by a signal that it does not handle


def _disown() -> None:
    """In a forked child, forget the parent's folders and restore the default handler."""
    _folders.clear()
    _patterns.clear()
    _replace_handler(_remove_and_terminate, signal.SIG_DFL)


@functools.cache
def _disown_in_forks() -> None:
    """Have every forked child call `_disown`. The hook is added on first use, so that an import changes nothing."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_disown)
