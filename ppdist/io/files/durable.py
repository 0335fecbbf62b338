"""Writing and moving local files so that a crash or a power cut leaves none half written."""

import os
import uuid
from contextlib import suppress
from pathlib import Path

from ppdist.io.files.cleanup import is_temporary


def write_file(target: Path, content: bytes, *, new: bool) -> None:
    """Write a hidden draft, flush it to the disk, and rename it to `target`.

    With `new`, `target` itself is created exclusively, so that only one of several processes succeeds.
    """
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target if new else target.with_name(f".{uuid.uuid4().hex}.partial")
    with draft.open("xb") as file:
        try:
            file.write(content)
            file.flush()
            if not is_temporary(str(target)):  # which no later job takes up
                os.fsync(file.fileno())  # else a power cut could keep a record, and lose what it vouches for
        except BaseException:
            draft.unlink()
            raise
    draft.replace(target)


def move_file(source: Path, target: Path) -> None:
    """Flush a file to the disk and rename it, so that the caller may then delete what the file was made from."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with source.open("r+b") as file:
        os.fsync(file.fileno())
    source.replace(target)
    _flush_folder(target.parent)


def _flush_folder(folder: Path) -> None:
    """Make a change of name in a folder outlast a power cut, on the systems that can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
