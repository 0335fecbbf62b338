"""Where a job writes when the user names no store."""

from ppdist.io.files.cleanup import lasting_folder
from ppdist.io.files.location import Location, PathLike


def destination(store: PathLike | None, name: str) -> Location:
    """The given store, or a temporary one that lasts as long as this process."""
    if store is not None:
        return Location.of(store)
    return Location.of(lasting_folder()) / name
