"""The map store: CF coordinates and grid mapping, and one chunk of each variable for each tile."""

import json
import logging
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ppdist.core.jit import Array
from ppdist.errors import printable
from ppdist.io.claim import Claim
from ppdist.io.files.retries import StorageError
from ppdist.io.rasters.grid import Grid, Tiling
from ppdist.io.stores.integrity import COMPRESSORS, EVERY_CHUNK, DamagedError
from ppdist.io.stores.maps import cf
from ppdist.io.stores.maps.map_check import MapCheck
from ppdist.io.stores.maps.map_warnings import stored_warnings
from ppdist.io.stores.maps.tile_records import TileCounts, count_values, finished_tiles, record_key
from ppdist.io.stores.store import Store
from ppdist.prediction.outputs.layout import Layout, Variable

KIND = "map"
_log = logging.getLogger("ppdist")


@dataclass(frozen=True)
class MapWriter:
    store: Store
    grid: Grid
    tiling: Tiling
    layout: Layout

    @property
    def _coordinates(self) -> list[str]:
        return [*cf.axes(self.grid), cf.GRID_MAPPING, *self.layout.coordinates]

    @property
    def _arrays(self) -> list[str]:
        return [*self._coordinates, *(variable.name for variable in self.layout.variables)]

    def begin(self, claim: Claim, facts: dict[str, Any]) -> None:
        """Start the store, or take it up. Afterwards it is incomplete, and each tile that has a record is whole."""
        found = self.store.inspect(claim)
        if found is None:
            self.store.start(claim, {"Conventions": "CF-1.8", **facts}, self._build)
            return
        self.store.write_attributes(found | {"complete": False})
        try:
            check = MapCheck.of(self.store, found, self._arrays)
        except DamagedError:
            _log.info("The coordinates or metadata of %s are damaged, and are written again.", self.store.location)
            self.store.write(self._build)
            check = MapCheck.of(self.store, found, self._arrays)
        records = finished_tiles(self.store)
        if lost := check.damaged_tiles(records):
            _log.info("%s is damaged. Tiles to map again: %s.", self.store.location, f"{len(lost):,}")
        for number in lost:
            self.store.drop_record(record_key(number, records[number]))

    def _build(self) -> None:
        """Write the coordinates and the variables' metadata. A variable whose metadata is whole keeps its tiles."""
        root = self.store.group()
        coordinates = cf.axes(self.grid) | {name: cf.encoded(each) for name, each in self.layout.coordinates.items()}
        for name, (values, attributes) in coordinates.items():
            dtype: Any = str if values.dtype == object else values.dtype
            array = root.create_array(
                name,
                shape=len(values),
                dtype=dtype,
                compressors=COMPRESSORS,
                config=EVERY_CHUNK,
                dimension_names=(name,),
                attributes=attributes,
                overwrite=True,
            )
            array[:] = values
        mapping = cf.grid_mapping(self.grid)
        root.create_array(cf.GRID_MAPPING, shape=(), dtype="int32", attributes=mapping, overwrite=True)
        for variable in self.layout.variables:
            if not self.store.has_node(variable.name):
                self._build_variable(root, variable)

    def _build_variable(self, root: Any, variable: Variable) -> None:
        leading = self.layout.dimensions_of(variable)
        root.create_array(
            variable.name,
            shape=(*self.layout.shape_of(variable), self.grid.height, self.grid.width),
            chunks=(*[1] * len(leading), *self.tiling.chunks),
            dtype="float32",
            fill_value=np.nan,
            compressors=COMPRESSORS,
            dimension_names=(*leading, "y", "x"),
            attributes={
                **cf.description(self.layout, variable),
                "grid_mapping": cf.GRID_MAPPING,
                "coordinates": cf.GRID_MAPPING,
            },
            overwrite=True,
        )

    def put_tile(self, number: int, values: Array | None, counts: TileCounts) -> None:
        """Write (bands, rows, columns), and only then the record that vouches for them."""
        if values is None:
            self.store.put_record(record_key(number, counts), {})
            return
        layers = {variable.name: layer for variable, layer in self.layout.split(values)}

        def write() -> None:
            for name, layer in layers.items():
                self.store.array(name)[..., *self.tiling[number]] = layer

        self.store.write(write)
        self.store.put_record(record_key(number, counts), {"values": count_values(layers)})

    def finish(self, wanted: Iterable[int]) -> None:
        counts = finished_tiles(self.store)
        if missing := sum(number not in counts for number in wanted):
            raise StorageError(f"{missing:,} tiles are missing from {self.store.location}. Run the same command again.")
        totals = TileCounts(*map(sum, zip(*counts.values(), strict=True)))
        warnings = "\n".join(map(printable, stored_warnings(self.store)))
        self.store.finish(totals._asdict() | ({"warnings": warnings} if warnings else {}), self._arrays)


def open_map(store: Store) -> xr.Dataset:
    """Open a complete map lazily. `require_whole_map` tells whether it has been damaged since it was written."""
    store.open(KIND)
    return with_rio(store.location.attempt(lambda: xr.open_zarr(store.zarr_store(), decode_coords="all")))


def with_rio(dataset: xr.Dataset) -> xr.Dataset:
    """With the `.rio` accessor, which knows that NaN is nodata, and with attributes that NetCDF can hold."""
    import rioxarray  # noqa: F401

    for variable in dataset.data_vars.values():
        variable.rio.write_nodata(np.nan, encoded=True, inplace=True)
    return dataset.assign_attrs({k: json.dumps(v) for k, v in dataset.attrs.items() if isinstance(v, dict | bool)})
