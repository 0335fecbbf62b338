"""Reading a map store back, to find what is missing or corrupt.

A lost chunk reads as NaN, and so do pixels without data. So a tile is judged by the number of values in each band.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.io.files.retries import RefusedError
from ppdist.io.rasters.grid import Tiling
from ppdist.io.stores.integrity import UNREADABLE, damaged, in_threads, noticing_damage
from ppdist.io.stores.maps import cf
from ppdist.io.stores.maps.tile_records import TileCounts, ValueCounts, count_values, finished_tiles, record_key
from ppdist.io.stores.store import Store

# The year whose first moment a time coordinate stores as zero.
_EPOCH_YEAR = 1970


def require_whole_map(store: Store, attributes: Mapping[str, Any]) -> None:
    """Read all of a complete map, and raise if it is damaged."""
    with noticing_damage(store.location):
        root = zarr.open_group(store.checked(), mode="r", zarr_format=3, use_consolidated=True)
        names = list(root.array_keys())
    check = MapCheck.of(store, attributes, names)
    try:
        records = finished_tiles(store)
    except RefusedError:  # the server gives no listings
        records = {}
    if len(records) == attributes["tiles"]:
        is_whole = not check.damaged_tiles(records)
    else:  # a copy may well have left the records behind
        tile_pixels = list(in_threads(check.mapped_pixels, range(len(check.tiling))))
        is_whole = None not in tile_pixels and sum(filter(None, tile_pixels)) == attributes["mapped_pixels"]
    if not is_whole:
        raise damaged(store.location, "some of its tiles are missing or corrupt", "run the command that made it again")


@dataclass(frozen=True)
class MapCheck:
    """The variables of a map store, opened so that damage shows when they are read."""

    store: Store
    variables: dict[str, Any]  # the Zarr arrays, of shape (..., y, x), by name
    tiling: Tiling
    derived_count: int  # how many derived outcomes there are; they come last among a variable's labels

    @classmethod
    def of(cls, store: Store, attributes: Mapping[str, Any], names: Iterable[str]) -> "MapCheck":
        """Open the named arrays. Raises if the metadata of any is damaged, or if a coordinate is."""
        chunks = store.checked()
        with noticing_damage(store.location):
            arrays = {name: zarr.open_array(chunks, path=name, mode="r", zarr_format=3) for name in names}
            starting_at_zero = _starting_at_zero(attributes, arrays[cf.GRID_MAPPING].attrs)
            for name, array in arrays.items():
                if array.ndim == 1:
                    array[...]  # reading a coordinate decodes its chunks, and notes any that is absent
                    may_be_blank = array.size == 1 and name in starting_at_zero
                    if chunks.has_lost_chunks(array, may_be_blank=may_be_blank):
                        raise ValueError(f"its coordinate {name!r} is missing")
            variables = {name: array for name, array in arrays.items() if array.ndim > 1}
            first = next(iter(variables.values()))
            height, width = first.shape[-2:]
            tiling = Tiling(height, width, max(first.chunks[-2:]))
        return cls(store, variables, tiling, len(attributes["derived"]))

    def damaged_tiles(self, records: Mapping[int, TileCounts]) -> list[int]:
        """The numbers of the finished tiles whose chunks are not what their records vouch for."""
        filled = [number for number, counts in records.items() if counts.mapped_pixels]
        verdicts = in_threads(lambda number: self._is_whole(number, records[number]), filled)
        return [number for number, is_whole in zip(filled, verdicts, strict=True) if not is_whole]

    def mapped_pixels(self, number: int) -> int | None:
        """How many mapped pixels a tile holds, or None if it is corrupt or its bands disagree."""
        value_counts = self._count_values(number)
        if value_counts is None:
            return None
        return self._agreed_pixels(value_counts, most_underived=np.inf)

    def _is_whole(self, number: int, counts: TileCounts) -> bool:
        """Whether a tile agrees with its record, or with the counts in the record's name if it holds no others."""
        value_counts = self._count_values(number)
        if value_counts is None:
            return False
        record = self.store.record(record_key(number, counts))
        if record:
            return bool(record["values"] == value_counts)
        return self._agreed_pixels(value_counts, counts.underived_pixels) == counts.mapped_pixels

    def _count_values(self, number: int) -> ValueCounts | None:
        """Read a tile and count the values in each band. None if one of its chunks cannot be decoded."""
        value_counts: ValueCounts = {}
        try:
            rows, columns = self.tiling[number]
            for name, array in self.variables.items():
                value_counts |= count_values({name: array[..., rows, columns]})
        except InputError:
            raise
        except UNREADABLE:
            return None
        return value_counts

    def _agreed_pixels(self, value_counts: ValueCounts, most_underived: float) -> int | None:
        """How many pixels a tile has at its fullest time, or None if its bands disagree.

        At one time, all bands have values at the same pixels. Only a derived outcome may have fewer, by at most
        `most_underived`.
        """
        modelled: list[Array] = []  # of shape (times,), for each variable, draw and modelled label
        derived: list[Array] = []  # of shape (times, derived outcomes), for each variable and draw
        for name, array in self.variables.items():
            for counts in _by_draw_time_and_label(value_counts[name], array):
                modelled_labels = counts.shape[1] - self.derived_count
                if modelled_labels > 0:
                    modelled.extend(counts[:, :modelled_labels].T)
                    derived.append(counts[:, modelled_labels:])
                else:  # the variable has no band for each outcome
                    modelled.append(counts[:, 0])
        if not (_all_equal(modelled) and _all_equal(derived)):
            return None
        pixels_by_time = modelled[0]
        if derived and np.any(pixels_by_time[:, None] - derived[0] > most_underived):
            return None
        return int(pixels_by_time.max())


def _all_equal(arrays: list[Array]) -> bool:
    return all(np.all(array == arrays[0]) for array in arrays)


def _by_draw_time_and_label(counts: list[int], array: Any) -> Array:
    """The counts of an array's bands, in the shape (draws, times, labels). A dimension that it lacks has size 1."""
    sizes = dict(zip(array.metadata.dimension_names, array.shape, strict=True))
    return np.reshape(counts, (sizes.get("draw", 1), sizes.get("time", 1), -1))


def _starting_at_zero(attributes: Mapping[str, Any], grid_mapping: Mapping[str, Any]) -> set[str]:
    """The coordinates whose first value may truly be stored as zero, which is also their fill value."""
    left, pixel_width, _, top, _, pixel_height = map(float, grid_mapping["GeoTransform"].split())
    times = attributes["inputs"]["times"][0]
    starts_at_zero = {
        "draw": True,
        "x": left + pixel_width / 2 == 0,
        "y": top + pixel_height / 2 == 0,
        "time": bool(times) and round(times[0]) in (0, _EPOCH_YEAR),
    }
    return {name for name, is_zero in starts_at_zero.items() if is_zero}
