"""Cloud-Optimized GeoTIFFs. One process streams the finished Zarr store into one: workers never write a TIFF."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr

from ppdist.errors import InputError
from ppdist.io.grid import Tiling
from ppdist.io.location import Location
from ppdist.io.map_store import KIND, MapWriter
from ppdist.io.raster_files import gdal_environment, open_raster

SUFFIXES = (".tif", ".tiff")
_BLOCK = 512
_TAG = "ppdist"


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
    # GDAL writes a COG only as a copy, so a plain tiled TIFF comes first.
    with gdal_environment(COG_TMP_COMPRESSION="NONE"), source.store.location.scratch() as scratch:
        plain, finished = scratch / "plain.tif", scratch / "cog.tif"
        with rasterio.open(plain, "w", driver="GTiff", bigtiff="IF_SAFER", **profile, **layout) as dataset:
            dataset.descriptions = tuple(source.variables)
            dataset.update_tags(**{_TAG: json.dumps(attributes)})
            for number in range(len(pieces)):
                window = pieces[number]
                values = np.array([array[window] for array in arrays])
                if not np.isnan(values).all():
                    dataset.write(values, window=tuple((part.start, part.stop) for part in window))
                advance(1)
        options = {"compress": "DEFLATE", "level": 1, "predictor": "YES", "overview_resampling": "AVERAGE"}
        rasterio.shutil.copy(plain, finished, driver="COG", blocksize=_BLOCK, bigtiff="IF_SAFER", **options)
        location.take(finished)
    # Statistics and overviews that a viewer made of an earlier map would be shown for this one.
    for sidecar in (".aux.xml", ".ovr"):
        Location(location.url + sidecar).remove()
    advance(1)


def cog_attributes(location: Location) -> dict[str, Any] | None:
    """What produced a GeoTIFF. None if it was not ppdist."""
    try:
        with open_raster(location) as dataset:
            return dict(json.loads(dataset.tags()[_TAG]))
    except (InputError, KeyError, ValueError):
        return None


def open_cog(location: Location) -> xr.Dataset:
    import rioxarray

    bands = rioxarray.open_rasterio(location.url, chunks={"band": 1, "y": _BLOCK, "x": _BLOCK}, masked=True, lock=False)
    assert isinstance(bands, xr.DataArray)
    layers = {name: bands.isel(band=i, drop=True).drop_attrs(deep=False) for i, name in enumerate(bands.long_name)}
    return xr.Dataset(layers, attrs=json.loads(bands.attrs[_TAG]))
