"""A map as a Zarr store: CF coordinates and a grid mapping, and one chunk of each band for each tile."""

import json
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
from ppdist.io.stores.maps.tile_records import (
    TileCounts,
    count_values,
    encode_counts,
    finished_tiles,
    record_key,
    total_counts,
)
from ppdist.io.stores.store import Store
from ppdist.prediction.outputs.layout import APPLICABLE, Layout, Variable
from ppdist.progress import log

# The `kind` attribute of a map.
KIND = "map"


@dataclass(frozen=True)
class MapWriter:
    """Writes a map to a store that is held. The job calls `begin` and `finish`, and its workers call `put_tile`."""

    store: Store
    grid: Grid
    tiling: Tiling
    layout: Layout  # the variables, and how they lie in the bands of a tile

    @property
    def _array_names(self) -> list[str]:
        """The names of all the store's coordinates and variables."""
        coordinates = [*cf.axes(self.grid), cf.GRID_MAPPING, *self.layout.coordinates]
        return coordinates + [variable.name for variable in self.layout.variables]

    def begin(self, claim: Claim, facts: dict[str, Any]) -> dict[str, Any]:
        """Start a store with `facts` among its attributes, or resume the one that is there. Returns its attributes.

        Afterwards the store is incomplete, and each tile that has a record is whole.
        """
        attributes = self.store.inspect(claim)
        if attributes is None:
            return self.store.start(claim, {"Conventions": "CF-1.8", **facts}, self._build)
        self.store.write_attributes(attributes | {"complete": False})
        self._repair(attributes)
        return attributes

    def _repair(self, attributes: dict[str, Any]) -> None:
        """Write damaged coordinates and metadata again, and drop the records of damaged tiles."""
        try:
            check = MapCheck.of(self.store, attributes, self._array_names)
        except DamagedError:
            log.info("The coordinates or metadata of %s are damaged, and are written again.", self.store.location)
            self.store.write(self._build)
            check = MapCheck.of(self.store, attributes, self._array_names)
        records = finished_tiles(self.store)
        damaged_tiles = check.damaged_tiles(records)
        if damaged_tiles:
            log.info("%s is damaged. Tiles to map again: %s.", self.store.location, f"{len(damaged_tiles):,}")
        for number in damaged_tiles:
            self.store.drop_record(record_key(number, records[number]))

    def _build(self) -> None:
        """Write the coordinates and the variables' metadata. A variable whose metadata is whole keeps its tiles."""
        root = self.store.group()
        for name, coordinate in cf.axes(self.grid).items():
            _write_coordinate(root, name, coordinate)
        for name, labels in self.layout.coordinates.items():
            _write_coordinate(root, name, cf.encoded(labels))
        mapping = cf.grid_mapping(self.grid)
        root.create_array(cf.GRID_MAPPING, shape=(), dtype="int32", attributes=mapping, overwrite=True)
        for variable in self.layout.variables:
            if not self.store.has_node(variable.name):
                self._build_variable(root, variable)

    def _build_variable(self, root: Any, variable: Variable) -> None:
        """Create a variable's array, of shape (..., y, x), with no tile in it."""
        leading_dimensions = self.layout.dimensions_of(variable)
        root.create_array(
            variable.name,
            shape=(*self.layout.shape_of(variable), self.grid.height, self.grid.width),
            chunks=(1,) * len(leading_dimensions) + self.tiling.chunks,
            dtype="float32",
            fill_value=np.nan,
            compressors=COMPRESSORS,
            dimension_names=(*leading_dimensions, "y", "x"),
            attributes={
                **cf.description(self.layout, variable),
                "grid_mapping": cf.GRID_MAPPING,
                "coordinates": cf.GRID_MAPPING,
            },
            overwrite=True,
        )

    def put_tile(self, number: int, values: Array | None, counts: TileCounts) -> None:
        """Write a tile's values, of shape (bands, rows, columns), and only then the record that vouches for them.

        `values` is None for a tile without any data, which gets only a record.
        """
        if values is None:
            self.store.put_record(record_key(number, counts), {})
            return
        layers = {variable.name: layer for variable, layer in self.layout.split(values)}

        def write_layers() -> None:
            rows, columns = self.tiling[number]
            for name, layer in layers.items():
                self.store.array(name)[..., rows, columns] = layer

        self.store.write(write_layers)
        self.store.put_record(record_key(number, counts), {"values": count_values(layers)})

    def finish(self, wanted: Iterable[int]) -> None:
        """Mark the map complete, with the tiles' total counts and their warnings. Raises if a wanted tile is absent."""
        records = finished_tiles(self.store)
        missing = sum(number not in records for number in wanted)
        if missing:
            raise StorageError(f"{missing:,} tiles are missing from {self.store.location}. Run the same command again.")
        results: dict[str, Any] = encode_counts(total_counts(records.values()))
        if all(variable.name != APPLICABLE for variable in self.layout.variables):
            del results["inapplicable_pixels"]
        warnings = "\n".join(map(printable, stored_warnings(self.store)))
        if warnings:
            results["warnings"] = warnings
        self.store.finish(results, self._array_names)


def _write_coordinate(root: Any, name: str, coordinate: cf.Coordinate) -> None:
    values, attributes = coordinate
    array = root.create_array(
        name,
        shape=len(values),
        dtype=str if values.dtype == object else values.dtype,
        compressors=COMPRESSORS,
        config=EVERY_CHUNK,
        dimension_names=(name,),
        attributes=attributes,
        overwrite=True,
    )
    array[:] = values


def open_map(store: Store) -> xr.Dataset:
    """Open a complete map lazily. `require_whole_map` tells whether it has been damaged since it was written."""
    store.open(KIND)
    dataset = store.location.attempt(lambda: xr.open_zarr(store.zarr_store(), decode_coords="all"))
    return with_rio(dataset)


def with_rio(dataset: xr.Dataset) -> xr.Dataset:
    """Give a map the `.rio` accessor, which knows that NaN is nodata, and attributes that NetCDF can hold."""
    import rioxarray  # noqa: F401  (importing it registers the accessor)

    for variable in dataset.data_vars.values():
        variable.rio.write_nodata(np.nan, encoded=True, inplace=True)
    as_json = {name: json.dumps(value) for name, value in dataset.attrs.items() if isinstance(value, dict | bool)}
    return dataset.assign_attrs(as_json)
