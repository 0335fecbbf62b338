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

_EPOCH_YEAR = 1970  # whose first moment is stored as zero


def require_whole_map(store: Store, attributes: Mapping[str, Any]) -> None:
    """Read all of a complete map, and raise if it is damaged."""
    with noticing_damage(store.location):
        chunks = store.checked()
        names = list(zarr.open_group(chunks, mode="r", zarr_format=3, use_consolidated=True).array_keys())
    check = MapCheck.of(store, attributes, names)
    try:
        records = finished_tiles(store)
    except RefusedError:  # the server gives no listings
        records = {}
    if len(records) == attributes["tiles"]:
        is_whole = not check.damaged_tiles(records)
    else:  # a copy may well have left the records behind
        found = list(in_threads(check.mapped_pixels, range(len(check.tiling))))
        is_whole = None not in found and sum(filter(None, found)) == attributes["mapped_pixels"]
    if not is_whole:
        raise damaged(store.location, "some of its tiles are missing or corrupt", "run the command that made it again")


@dataclass(frozen=True)
class MapCheck:
    """The variables of a map store, opened so that damage shows when they are read."""

    store: Store
    variables: dict[str, Any]
    tiling: Tiling
    derived: int  # the number of derived outcomes, which are the last labels

    @classmethod
    def of(cls, store: Store, attributes: Mapping[str, Any], names: Iterable[str]) -> "MapCheck":
        """Open the named arrays. Raises if the metadata of any is damaged, or if a coordinate is."""
        chunks = store.checked()
        with noticing_damage(store.location):
            arrays = {name: zarr.open_array(chunks, path=name, mode="r", zarr_format=3) for name in names}
            zeros = _starting_at_zero(attributes, arrays[cf.GRID_MAPPING].attrs)
            for name, array in arrays.items():
                if array.ndim == 1:
                    array[...]
                    if chunks.has_lost_chunks(array, may_be_blank=array.size == 1 and name in zeros):
                        raise ValueError(f"its coordinate {name!r} is missing")
            variables = {name: array for name, array in arrays.items() if array.ndim > 1}
            first = next(iter(variables.values()))
            tiling = Tiling(first.shape[-2], first.shape[-1], max(first.chunks[-2:]))
        return cls(store, variables, tiling, len(attributes["derived"]))

    def damaged_tiles(self, records: Mapping[int, TileCounts]) -> list[int]:
        """The numbers of the finished tiles whose chunks are not what their records vouch for."""
        filled = [number for number, counts in records.items() if counts.mapped_pixels]
        verdicts = in_threads(lambda number: self._is_whole(number, records[number]), filled)
        return [number for number, is_whole in zip(filled, verdicts, strict=True) if not is_whole]

    def mapped_pixels(self, number: int) -> int | None:
        """The mapped pixels that a tile holds, or None if it is corrupt or its bands disagree."""
        found = self._read(number)
        return None if found is None else self._agreed_pixels(found, most_underived=np.inf)

    def _is_whole(self, number: int, counts: TileCounts) -> bool:
        found = self._read(number)
        if found is None:
            return False
        record = self.store.record(record_key(number, counts))
        if record:
            return bool(record["values"] == found)
        return self._agreed_pixels(found, counts.underived_pixels) == counts.mapped_pixels

    def _read(self, number: int) -> ValueCounts | None:
        found: ValueCounts = {}
        try:
            for name, array in self.variables.items():
                found |= count_values({name: array[..., *self.tiling[number]]})
        except InputError:
            raise
        except UNREADABLE:
            return None
        return found

    def _agreed_pixels(self, found: ValueCounts, most_underived: float) -> int | None:
        """The pixels that a tile has at its fullest time, or None if its bands disagree.

        At one time, all bands have values at the same pixels. Only a derived outcome may have fewer.
        """
        own, derived = [], []
        for name, array in self.variables.items():
            counts = _by_draw_time_and_label(found[name], array)
            is_labelled = counts.shape[2] > self.derived
            split = counts.shape[2] - self.derived if is_labelled else 1
            own += list(counts[:, :, :split].transpose(0, 2, 1).reshape(-1, counts.shape[1]))
            derived += list(counts[:, :, split:]) if is_labelled else []
        if any(np.any(each != bands[0]) for bands in (own, derived) for each in bands):
            return None
        if derived and np.any(own[0][:, None] - derived[0] > most_underived):
            return None
        return int(own[0].max())


def _by_draw_time_and_label(counts: list[int], array: Any) -> Array:
    sizes = dict(zip(array.metadata.dimension_names, array.shape, strict=True))
    return np.reshape(counts, (sizes.get("draw", 1), sizes.get("time", 1), -1))


def _starting_at_zero(attributes: Mapping[str, Any], grid_mapping: Mapping[str, Any]) -> set[str]:
    """The coordinates whose first value may truly be stored as zero, which is also their fill value."""
    left, width, _, top, _, height = map(float, grid_mapping["GeoTransform"].split())
    times = attributes["inputs"]["times"][0]
    zeros = {
        "draw": True,
        "x": left + width / 2 == 0,
        "y": top + height / 2 == 0,
        "time": bool(times) and round(times[0]) in (0, _EPOCH_YEAR),
    }
    return {name for name, is_zero in zeros.items() if is_zero}
