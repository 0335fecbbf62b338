"""The local disk space that writing a GeoTIFF takes, and what to tell a user who lacks it."""

import shutil
from pathlib import Path

from ppdist.errors import warn
from ppdist.io.files.location import Location
from ppdist.io.files.retries import StorageError, no_space
from ppdist.prediction.outputs.layout import Layout

# The scratch space for each pixel of each band: 4 bytes for the plain TIFF, a third as much for its overviews, and
# the rest for the compressed copy of both.
_BYTES_PER_VALUE = 9


def warn_of_little_space(store: Location, pixels: int, layout: Layout) -> None:
    """Warn before the work if converting this many pixels of a working store may not fit in its scratch folder.

    Pixels without data take less space, so the job is not refused.
    """
    needed = _bytes_needed(pixels, layout)
    free = shutil.disk_usage(store.scratch_folder).free
    if free < needed:
        warn(
            f"Writing the GeoTIFF may take {_megabytes(needed)}, and {store.scratch_folder} has {_megabytes(free)} "
            f"free. If it runs out, the tiles are kept.{_advice(store)}"
        )


def conversion_error(
    fault: str, *, tiff: Location, store: Location, scratch: Path, pixels: int, layout: Layout
) -> StorageError:
    """The error to raise when converting a working store has failed, and has left its files in `scratch`.

    GDAL passes on no error number, so the free space has to tell whether a full disk was the cause.
    """
    folder = store.scratch_folder
    needed = _bytes_needed(pixels, layout)
    free = shutil.disk_usage(folder).free + sum(file.stat().st_size for file in scratch.iterdir())
    if free < needed:
        reason = f"it may take {_megabytes(needed)} in {folder}, which has {_megabytes(free)} free"
        return StorageError(f"{no_space(repr(tiff), reason)}{_advice(store)}")
    return StorageError(
        f"{tiff} could not be written: {fault}. The usual cause is a quota that leaves no space in {folder}. "
        f"The tiles are kept: run the same command again.{_advice(store)}"
    )


def _bytes_needed(pixels: int, layout: Layout) -> int:
    return _BYTES_PER_VALUE * pixels * len(layout.bands)


def _megabytes(size: int) -> str:
    return f"{size / 1e6:,.1f} MB"


def _advice(store: Location) -> str:
    """For a remote store, a further sentence on how to choose the scratch folder."""
    return "" if store.is_local else " TMPDIR chooses the local folder in which a remote GeoTIFF is made."
