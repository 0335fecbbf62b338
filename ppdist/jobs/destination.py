"""Where a job writes when the user names no store."""

import atexit
import shutil
import tempfile

from ppdist.io.location import Location, PathLike


def destination(store: PathLike | None, name: str) -> Location:
    """The given store, or a temporary one that lasts as long as this process."""
    if store is not None:
        return Location.of(store)
    folder = tempfile.mkdtemp(prefix="ppdist-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Location.of(folder) / name
