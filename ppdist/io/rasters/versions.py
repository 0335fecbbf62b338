"""Noticing that a raster is replaced or edited while a map or a total reads it."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

from ppdist.errors import InputError, listing
from ppdist.io.files.location import Location, version_of
from ppdist.io.rasters.layers import Layer
from ppdist.io.rasters.readers.zarr_groups import array_stamp, is_group

_Task = TypeVar("_Task")
# The pause between two checks of the files is at least this round number of seconds. It is also at least this many
# times as long as the last check took, so that checking thousands of remote files takes at most 2% of the time.
_LEAST_SECONDS = 10.0
_PAUSE_RATIO = 50


@dataclass(frozen=True)
class RasterVersions:
    """The size and the time of change, or the ETag, that each file behind some layers had when they were opened."""

    versions: dict[Location, Any]

    @classmethod
    def of(cls, layers: Iterable[Layer]) -> "RasterVersions":
        files = dict.fromkeys(file for layer in layers for file in layer.files())
        return cls({file: _version(file) for file in files})

    def changed(self) -> list[Location]:
        return [file for file, version in self.versions.items() if _version(file) != version]

    def while_unchanged(self, tasks: Iterable[_Task]) -> Iterator[_Task]:
        """Pass tasks on, and stop soon after a file changes, because the rest of the work would be in vain."""
        due = time.monotonic() + _LEAST_SECONDS
        for task in tasks:
            began = time.monotonic()
            if began > due:
                if self.changed():
                    return
                due = time.monotonic() + max(_LEAST_SECONDS, _PAUSE_RATIO * (time.monotonic() - began))
            yield task

    def require_unchanged(self) -> None:
        changed = self.changed()
        if changed:
            raise InputError(
                f"{listing(changed, most=3)} changed while it was being read, so the result would mix old and new "
                "values, and is not kept. Run the same command again once the rasters are final."
            )


def _version(location: Location) -> Any:
    """The version of a file, or of a Zarr array, which changes when its chunks do. A Zarr group has none."""
    if location.is_file():
        return version_of(location.info() or {})
    group = Location(location.url.removesuffix(location.query).rpartition("/")[0] + location.query)
    try:
        return array_stamp(group, location.name) if is_group(group) else None
    except FileNotFoundError:
        return None
