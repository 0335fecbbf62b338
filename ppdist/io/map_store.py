"""The map store: CF coordinates and grid mapping, and one chunk of each variable for each tile."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ppdist.core.jit import Array
from ppdist.io import cf
from ppdist.io.claim import Claim
from ppdist.io.grid import Grid, Tiling
from ppdist.io.patience import StorageError
from ppdist.io.store import COMPRESSOR, Store
from ppdist.prediction.layout import Layout

KIND = "map"


class TileCounts(NamedTuple):
    mapped_pixels: int = 0
    undefined_pixels: int = 0  # valid, but with an unseen category or an undefined transform
    extrapolated_pixels: int = 0  # with a covariate far outside the plots' range
    underived_pixels: int = 0  # mapped, but for a derived outcome that is not defined there
    outside_pixels: int = 0  # with a covariate at all outside the plots' range


def finished_tiles(store: Store) -> dict[int, TileCounts]:
    records = (map(int, name.split("_")) for name in store.record_names("tiles"))
    return {number: TileCounts(*counts) for number, *counts in records}


@dataclass(frozen=True)
class MapWriter:
    store: Store
    grid: Grid
    tiling: Tiling
    layout: Layout

    def begin(self, claim: Claim, facts: dict[str, Any]) -> bool:
        """Start or take up the store. Returns whether anything is left to do."""
        return not self.store.begin(claim, {"Conventions": "CF-1.8", **facts}, self._build)["complete"]

    def _build(self) -> None:
        root = self.store.group()
        for name, (values, attributes) in cf.axes(self.grid).items():
            root.create_array(name, data=values, dimension_names=(name,), attributes=attributes)
        root.create_array(cf.GRID_MAPPING, shape=(), dtype="int32", attributes=cf.grid_mapping(self.grid))
        for name, labels in self.layout.coordinates.items():
            values, attributes = cf.encoded(labels)
            dtype: Any = str if values.dtype == object else values.dtype
            root.create_array(name, shape=len(labels), dtype=dtype, dimension_names=(name,), attributes=attributes)[
                :
            ] = values
        for variable in self.layout.variables:
            leading = self.layout.dimensions_of(variable)
            root.create_array(
                variable.name,
                shape=(*self.layout.shape_of(variable), self.grid.height, self.grid.width),
                chunks=(*[1] * len(leading), *self.tiling.chunks),
                dtype="float32",
                fill_value=np.nan,
                compressors=COMPRESSOR,
                dimension_names=(*leading, "y", "x"),
                attributes={
                    **cf.description(self.layout, variable),
                    "grid_mapping": cf.GRID_MAPPING,
                    "coordinates": cf.GRID_MAPPING,
                },
            )

    def put_tile(self, number: int, values: Array | None, counts: TileCounts) -> None:
        """Write (bands, rows, columns), and only then the record that vouches for them."""

        def write(values: Array) -> None:
            for variable, layer in self.layout.split(values):
                self.store.array(variable.name)[..., *self.tiling[number]] = layer

        if values is not None:
            self.store.write(lambda: write(values))
        # The counts are in the name, so that one listing gives the totals of a million tiles.
        self.store.put_record("tiles/" + "_".join(map(str, (number, *counts))), {})

    def finish(self, wanted: Iterable[int]) -> None:
        counts = finished_tiles(self.store)
        if missing := sum(number not in counts for number in wanted):
            raise StorageError(f"{missing:,} tiles are missing from {self.store.location}. Run the same command again.")
        totals = TileCounts(*map(sum, zip(*counts.values(), strict=True)))
        coordinates = [*cf.axes(self.grid), cf.GRID_MAPPING, *self.layout.coordinates]
        self.store.finish(totals._asdict(), [*coordinates, *(variable.name for variable in self.layout.variables)])


def open_map(store: Store) -> xr.Dataset:
    store.open(KIND)
    return with_rio(store.location.attempt(lambda: xr.open_zarr(store.zarr_store(), decode_coords="all")))


def with_rio(dataset: xr.Dataset) -> xr.Dataset:
    """With the `.rio` accessor, which knows that NaN is nodata, and with attributes that NetCDF can hold."""
    import rioxarray  # noqa: F401

    for variable in dataset.data_vars.values():
        variable.rio.write_nodata(np.nan, encoded=True, inplace=True)
    return dataset.assign_attrs({k: json.dumps(v) for k, v in dataset.attrs.items() if isinstance(v, dict | bool)})
