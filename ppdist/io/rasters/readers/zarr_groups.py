"""Opening a user's Zarr group, also on a server that gives no listings, and telling when one of its arrays changes."""

from collections.abc import AsyncIterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.storage import WrapperStore

from ppdist.errors import InputError
from ppdist.io.files.file_systems import HTTP_SCHEMES, scheme_of
from ppdist.io.files.fingerprint import digest
from ppdist.io.files.location import Location, version_of
from ppdist.io.files.retries import RefusedError
from ppdist.io.files.zarr_access import reading_store

# If an array cannot be listed, the versions of this many chunks are asked for, one by one. It is a round number that
# trades requests against the chance of missing an edit.
_MOST_CHUNKS = 32
_REFERENCES = ("grid_mapping", "coordinates", "bounds")  # the CF attributes that name other arrays


def is_group(location: Location) -> bool:
    """Whether the root of a Zarr store is here, in either format."""
    return any((location / name).is_file() for name in ("zarr.json", ".zgroup", ".zmetadata"))


def open_group(location: Location, wanted: Sequence[str]) -> xr.Dataset:
    """Open a group lazily. If its arrays cannot be listed, it has those `wanted` and those that they refer to."""
    store: Any = reading_store(location)
    group = zarr.open_group(store, mode="r")
    if group.metadata.consolidated_metadata is None and not _can_be_listed(location):
        names = _with_their_references(group, wanted)
        if not names:
            raise InputError(
                f"{location} has no consolidated metadata and its server gives no listings, so its variables cannot be "
                f"found. Name the one that you need, as in {location.name}#elev."
            )
        store = _WithListing(store, names)
        group = zarr.open_group(store, mode="r")
    for name, array in group.arrays():
        if "pickle" in repr([array.filters, array.compressors]).lower():
            raise InputError(f"In {location}, {name!r} holds pickles, and reading those could run any code.")
    return xr.open_zarr(store, chunks=None, decode_times=False, decode_coords="all")


def _can_be_listed(folder: Location) -> bool:
    try:
        return bool(folder.names())
    except RefusedError:
        return False


def _with_their_references(group: zarr.Group, wanted: Sequence[str]) -> list[str]:
    """The names of the wanted arrays that exist, of their coordinates, and of all else that their attributes name."""
    names = []
    pending = list(wanted)
    tried = set[str]()
    while pending:
        name = pending.pop()
        if name in tried or "/" in name or name.startswith("."):
            continue
        tried.add(name)
        array = group.get(name)
        if isinstance(array, zarr.Array):
            attributes: dict[str, Any] = dict(array.attrs)
            names.append(name)
            pending += getattr(array.metadata, "dimension_names", None) or attributes.get("_ARRAY_DIMENSIONS", [])
            pending += [word.rstrip(":") for key in _REFERENCES for word in str(attributes.get(key, "")).split()]
    return names


class _WithListing(WrapperStore[Any]):
    """A store whose root lists these names, whatever its server says."""

    def __init__(self, store: Any, names: Sequence[str]) -> None:
        super().__init__(store)
        self._names = names

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:  # type: ignore[override]
        if prefix.strip("/"):
            return
        for name in self._names:
            yield name


def array_stamp(group: Location, name: str) -> str:
    """A digest that changes when the files of an array do. Without listings, it goes by a sample of its chunks."""
    # A web server's listings give neither sizes nor times.
    if scheme_of(group.url) not in HTTP_SCHEMES and _can_be_listed(group / name):
        return group.stamp(name)
    array = zarr.open_array(reading_store(group), path=name, mode="r")
    counts = np.ceil(np.divide(array.shape, array.shards or array.chunks)).astype(int)
    numbers = np.unique(np.linspace(0, counts.prod() - 1, _MOST_CHUNKS).astype(np.int64))
    keys = [array.metadata.encode_chunk_key(tuple(map(int, np.unravel_index(number, counts)))) for number in numbers]
    return digest(array.metadata.to_dict(), [_chunk_version(group / name / key) for key in keys])


def _chunk_version(chunk: Location) -> Any:
    try:
        info = chunk.info()
    except RefusedError:  # this is how a bucket without listings answers for a chunk that was never written
        return None
    return info and version_of(info)
