"""The map store: CF coordinates and grid mapping, and one chunk of each variable for each tile."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ppdist.core.jit import Array
from ppdist.io.grid import Grid, Tiling
from ppdist.io.store import COMPRESSOR, Store

KIND = "map"


@dataclass(frozen=True)
class MapWriter:
    store: Store
    grid: Grid
    tiling: Tiling
    variables: dict[str, str]  # names, each with what it means

    def begin(self, inputs: dict[str, Any], facts: dict[str, Any], *, overwrite: bool) -> bool:
        """Start or take up the store. Returns whether anything is left to do."""
        attributes = {"Conventions": "CF-1.8", "tiles": len(self.tiling), **facts}
        inputs = inputs | {"tile size": list(self.tiling.chunks)}
        return not self.store.begin(KIND, inputs, attributes, self._build, overwrite=overwrite)["complete"]

    def _axes(self) -> dict[str, Array]:
        """The coordinates of pixel centres. A rotated grid has none, only its transform."""
        grid = self.grid
        if grid.transform.b or grid.transform.d:
            return {}
        columns, rows = np.arange(grid.width), np.arange(grid.height)
        return {"x": grid.centres(0 * columns, columns)[0], "y": grid.centres(rows, 0 * rows)[1]}

    def _build(self) -> None:
        root, crs = self.store.group(), self.grid.crs
        described = {} if crs is None else {axis.get("axis"): axis for axis in crs.cs_to_cf()}
        for name, values in self._axes().items():
            attributes: Any = {"axis": name.upper(), **described.get(name.upper(), {})}
            root.create_array(name, data=values, dimension_names=(name,), attributes=attributes)
        mapping = {} if crs is None else {**crs.to_cf(), "spatial_ref": crs.to_wkt()}
        mapping["GeoTransform"] = " ".join(repr(float(term)) for term in self.grid.transform.to_gdal())
        root.create_array("spatial_ref", shape=(), dtype="int32", attributes=mapping)
        for name, meaning in self.variables.items():
            root.create_array(
                name,
                shape=(self.grid.height, self.grid.width),
                chunks=self.tiling.chunks,
                dtype="float32",
                fill_value=np.nan,
                compressors=COMPRESSOR,
                dimension_names=("y", "x"),
                attributes={"long_name": meaning, "grid_mapping": "spatial_ref", "coordinates": "spatial_ref"},
            )

    def done(self) -> set[int]:
        return {int(name.partition("_")[0]) for name in self.store.record_names("tiles")}

    def put_tile(self, number: int, values: Array | None, mapped: int, undefined: int) -> None:
        """Write (variables, rows, columns), and only then the record that vouches for them."""
        if values is not None:
            for name, layer in zip(self.variables, values, strict=True):
                self.store.array(name)[self.tiling[number]] = layer
        # The counts are in the name, so that one listing gives the totals of a million tiles.
        self.store.put_record(f"tiles/{number}_{mapped}_{undefined}", {})

    def finish(self) -> None:
        counts = {
            int(n): (int(a), int(b)) for n, a, b in (name.split("_") for name in self.store.record_names("tiles"))
        }
        if missing := len(self.tiling) - len(counts):
            raise OSError(
                f"{missing:,} tiles are missing from {self.store.location}. Do the workers see the same store?"
            )
        mapped, undefined = (sum(column) for column in zip(*counts.values(), strict=True))
        nodes = [*self._axes(), "spatial_ref", *self.variables]
        self.store.finish({"mapped_pixels": mapped, "undefined_pixels": undefined}, nodes)


def open_map(store: Store) -> xr.Dataset:
    """Lazily, with the `.rio` accessor."""
    import rioxarray  # noqa: F401

    store.open(KIND)
    dataset = xr.open_zarr(store.zarr_store(), decode_coords="all")
    for variable in dataset.data_vars.values():
        variable.rio.write_nodata(np.nan, encoded=True, inplace=True)
    return dataset
