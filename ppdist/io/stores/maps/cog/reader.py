"""Reading the attributes and the pixels of a GeoTIFF that ppdist wrote."""

import json
from dataclasses import dataclass
from typing import Any, ClassVar

import dask.array
import numpy as np
import xarray as xr

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.io.files.location import Location
from ppdist.io.files.retries import RefusedError
from ppdist.io.rasters.grid import Grid, Window
from ppdist.io.rasters.readers.gdal import FileBand, OpenFiles, file_bands, open_raster
from ppdist.io.stores.maps import cf
from ppdist.io.stores.maps.cog_check import BLOCK
from ppdist.io.stores.maps.map_store import with_rio
from ppdist.prediction.outputs.layout import Layout

# The TIFF tag that holds the attributes of the map's store, as JSON.
ATTRIBUTES_TAG = "ppdist"
# The side of a lazy map's chunks in pixels. A chunk of one band is then four whole blocks, and takes 4 MiB.
_CHUNK_SIDE = 2 * BLOCK


def cog_attributes(location: Location) -> dict[str, Any] | None:
    """The attributes of the map in a GeoTIFF, which say what it was made from. None if ppdist did not write it."""
    try:
        return dict(json.loads(tags_of(location)[ATTRIBUTES_TAG]))
    except (KeyError, ValueError):
        return None


def tags_of(location: Location) -> dict[str, str]:
    """The metadata tags of a raster file. There are none if the file is no raster."""
    try:
        with open_raster(location) as dataset:
            return dict(dataset.tags())
    except RefusedError:
        raise
    except InputError:
        return {}


def open_cog(location: Location, layout: Layout) -> xr.Dataset:
    """Open a GeoTIFF lazily, as a dataset with the same variables and coordinates as a map store's."""
    bands = file_bands(location)
    grid = bands[0].grid
    stacked: Any = dask.array.stack([_lazy_band(band, grid) for band in bands])
    variables = {}
    for variable, values in layout.split(stacked):
        variables[variable.name] = xr.Variable(
            dims=(*layout.dimensions_of(variable), "y", "x"),
            data=values,
            attrs=cf.description(layout, variable),
            encoding={"grid_mapping": cf.GRID_MAPPING},
        )
    return with_rio(xr.Dataset(variables, _coordinates(grid, layout), cog_attributes(location)))


def _coordinates(grid: Grid, layout: Layout) -> dict[str, xr.Variable]:
    coordinates = {name: xr.Variable(name, values, attrs) for name, (values, attrs) in cf.axes(grid).items()}
    coordinates[cf.GRID_MAPPING] = xr.Variable((), 0, cf.grid_mapping(grid))
    for name, labels in layout.coordinates.items():
        coordinates[name] = xr.Variable(name, np.array(labels))
    return coordinates


@dataclass(frozen=True)
class _BandArray:
    """A band of a file, with as much of an array's interface as `dask.array.from_array` needs."""

    band: FileBand
    shape: tuple[int, int]
    dtype: ClassVar[np.dtype[np.float32]] = np.dtype("float32")
    ndim: ClassVar[int] = 2

    def __getitem__(self, window: Window) -> Array:
        with OpenFiles() as files:
            return self.band.read(window, files).astype(self.dtype)


def _lazy_band(band: FileBand, grid: Grid) -> Any:
    """A band as a Dask array of shape (rows, columns). Making it reads no pixel."""
    array = _BandArray(band, (grid.height, grid.width))
    return dask.array.from_array(array, _CHUNK_SIDE, name=False, fancy=False, meta=np.empty((0, 0), array.dtype))
