"""Cloud-Optimized GeoTIFFs. One process streams the finished Zarr store into one: workers never write a TIFF."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array
import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.io import cf
from ppdist.io.claim import Claim, Replace
from ppdist.io.grid import Tiling, Window
from ppdist.io.location import Location
from ppdist.io.map_store import KIND, MapWriter, finished_tiles, with_rio
from ppdist.io.raster_files import FileBand, OpenFiles, file_bands, gdal_environment, open_raster

SUFFIXES = (".tif", ".tiff")
_BLOCK = 512
_TAG = "ppdist"


def working_store(tiff: Location) -> Location:
    """Where the tiles of a GeoTIFF gather until all are done."""
    return Location(f"{tiff.url}.partial.zarr")


def holds(tiff: Location, claim: Claim) -> bool:
    """Whether the claimed map is there, and is to be kept. Raises if something is that may not be replaced."""
    if not tiff.exists():
        return False
    if not tiff.is_file():
        raise InputError(f"{tiff} is a folder. Choose another name for the map.")
    if (found := cog_attributes(tiff)) is not None:
        found["inputs"]["tile size"] = claim.inputs["tile size"]  # a finished GeoTIFF keeps no trace of the tiles
        return claim.keeps(tiff, found)
    if claim.replace is Replace.NOTHING:
        raise InputError(f"{tiff} already exists, and is not a ppdist map. Choose another name, or use --overwrite.")
    return False


def blocks(source: MapWriter) -> Tiling:
    """The pieces in which the map is copied: whole TIFF blocks, about a tile in size."""
    return Tiling(source.grid.height, source.grid.width, _BLOCK * max(round(source.tiling.size / _BLOCK), 1))


def write_cog(source: MapWriter, location: Location, advance: Callable[[int], None]) -> None:
    """`advance` is called for each of `blocks(source)`, and once more at the end."""
    attributes, grid = source.store.open(KIND), source.grid
    profile = {
        "height": grid.height,
        "width": grid.width,
        "count": len(source.variables),
        "dtype": "float32",
        "nodata": np.nan,
        "crs": grid.crs and grid.crs.to_wkt(),
        "transform": grid.transform,
    }
    layout = {"tiled": True, "blockxsize": _BLOCK, "blockysize": _BLOCK, "interleave": "band", "sparse_ok": True}
    arrays, pieces = [source.store.array(name) for name in source.variables], blocks(source)
    filled = {number for number, counts in finished_tiles(source.store).items() if counts.mapped_pixels}
    # GDAL writes a COG only as a copy, so a plain tiled TIFF comes first.
    with gdal_environment(COG_TMP_COMPRESSION="NONE"), source.store.location.scratch() as scratch:
        plain, finished = scratch / "plain.tif", scratch / "cog.tif"
        with rasterio.open(plain, "w", driver="GTiff", bigtiff="IF_SAFER", **profile, **layout) as dataset:
            dataset.descriptions = tuple(source.variables)
            dataset.update_tags(**{_TAG: json.dumps(attributes)})
            for number in range(len(pieces)):
                window = pieces[number]
                if not filled.isdisjoint(source.tiling.under(window)):
                    values = source.store.location.attempt(partial(_read, arrays, window))
                    dataset.write(values, window=tuple((part.start, part.stop) for part in window))
                advance(1)
        options = {"compress": "DEFLATE", "level": 1, "predictor": "YES", "overview_resampling": "AVERAGE"}
        options["sparse_ok"] = len(filled) < len(source.tiling) / 2  # else empty blocks would take most of the time
        rasterio.shutil.copy(plain, finished, driver="COG", blocksize=_BLOCK, bigtiff="IF_SAFER", **options)
        source.store.write(lambda: location.take(finished))
    # Statistics and overviews that a viewer made of an earlier map would be shown for this one.
    for sidecar in (".aux.xml", ".ovr"):
        Location(location.url + sidecar).remove()
    advance(1)


def _read(arrays: list[Any], window: Window) -> Array:
    return np.array([array[window] for array in arrays])


def cog_attributes(location: Location) -> dict[str, Any] | None:
    """What produced a GeoTIFF. None if it was not ppdist."""
    try:
        with open_raster(location) as dataset:
            return dict(json.loads(dataset.tags()[_TAG]))
    except (InputError, KeyError, ValueError):
        return None


@dataclass(frozen=True)
class _Layer:
    """A band as Dask wants an array."""

    band: FileBand
    shape: tuple[int, int]
    dtype, ndim = np.dtype("float32"), 2

    def __getitem__(self, window: Window) -> Array:
        with OpenFiles() as files:
            return self.band.read(window, files).astype(self.dtype)


def open_cog(location: Location) -> xr.Dataset:
    """Lazily, in the form of a map store."""
    bands = file_bands(location)
    grid, layers = bands[0].grid, {}
    for band in bands:
        layer = _Layer(band, (grid.height, grid.width))
        array = dask.array.from_array(layer, 2 * _BLOCK, name=False, fancy=False, meta=np.empty((0, 0), layer.dtype))
        layers[band.description] = xr.Variable(("y", "x"), array, encoding={"grid_mapping": cf.GRID_MAPPING})
    coords = {name: xr.Variable(name, *axis) for name, axis in cf.axes(grid).items()}
    coords[cf.GRID_MAPPING] = xr.Variable((), 0, cf.grid_mapping(grid))
    return with_rio(xr.Dataset(layers, coords, cog_attributes(location)))
