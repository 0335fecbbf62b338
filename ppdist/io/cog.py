"""Cloud-Optimized GeoTIFFs. One process streams the finished Zarr store into one: workers never write a TIFF."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array
import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr
from dask.system import CPU_COUNT

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.io import cf, class_map
from ppdist.io.claim import Claim, Replace
from ppdist.io.grid import Tiling, Window
from ppdist.io.location import Location
from ppdist.io.map_store import KIND, MapWriter, finished_tiles, with_rio
from ppdist.io.raster_files import FileBand, OpenFiles, file_bands, gdal_environment, open_raster
from ppdist.prediction.layout import MOST_LIKELY, Layout

SUFFIXES = (".tif", ".tiff")
_BLOCK, _MOST_THREADS = 512, 8
_TAG = "ppdist"


def working_store(tiff: Location) -> Location:
    """Where the tiles of a GeoTIFF gather until all are done."""
    return Location(f"{tiff.url}.partial.zarr")


def files_of(tiff: Location, layout: Layout) -> list[Location]:
    return [tiff, class_map.beside(tiff)] if layout.has_class_file and tiff.suffix in SUFFIXES else [tiff]


def holds(tiff: Location, layout: Layout, claim: Claim) -> bool:
    """Whether the claimed map is there, and is to be kept. Raises if something is that may not be replaced."""
    found = [_holds(file, claim) for file in files_of(tiff, layout)]
    return all(found)


def _holds(tiff: Location, claim: Claim) -> bool:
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


def _blocks(source: MapWriter) -> Tiling:
    """The pieces in which the map is copied: whole TIFF blocks, about a tile in size."""
    return Tiling(source.grid.height, source.grid.width, _BLOCK * max(round(source.tiling.size / _BLOCK), 1))


def steps(source: MapWriter) -> int:
    """How often `write_cog` advances."""
    return (len(_blocks(source)) + 1) * (2 if source.layout.has_class_file else 1)


def write_cog(source: MapWriter, location: Location, advance: Callable[[int], None]) -> None:
    layout, file = source.layout, class_map.beside(location)
    arrays = [source.store.array(variable.name) for variable in layout.variables]
    if layout.has_class_file:  # a colour table needs a file of its own, with one band of whole numbers
        palette, winners = class_map.Palette(layout), source.store.array(MOST_LIKELY)
        content = _Content([MOST_LIKELY], palette.dtype, palette.nodata, lambda at: palette.encode(winners[at])[None])
        _write(source, replace(content, decorate=palette.decorate, overviews="MODE"), file, advance)
        source.store.write(lambda: Location(f"{file.url}.aux.xml").write(palette.sidecar()))
    elif file.exists() and (old := cog_attributes(location)) and old == cog_attributes(file):
        # It goes with the map that is being replaced.
        for ending in (".aux.xml", ""):
            Location(file.url + ending).remove()
    # An average of class codes is no class.
    content = _Content(layout.bands, "float32", np.nan, partial(_read, arrays))
    _write(source, replace(content, overviews="NEAREST") if layout.classes else content, location, advance)


@dataclass(frozen=True)
class _Content:
    bands: list[str]
    dtype: str
    nodata: float
    read: Callable[[Window], Array]
    decorate: Callable[[Any], None] = lambda dataset: None
    overviews: str = "AVERAGE"


def _write(source: MapWriter, content: _Content, location: Location, advance: Callable[[int], None]) -> None:
    attributes, grid, pieces = source.store.open(KIND), source.grid, _blocks(source)
    profile = {
        "height": grid.height,
        "width": grid.width,
        "count": len(content.bands),
        "dtype": content.dtype,
        "nodata": content.nodata,
        "crs": grid.crs and grid.crs.to_wkt(),
        "transform": grid.transform,
    }
    tiles = {"tiled": True, "blockxsize": _BLOCK, "blockysize": _BLOCK, "interleave": "band", "sparse_ok": True}
    filled = {number for number, counts in finished_tiles(source.store).items() if counts.mapped_pixels}
    # GDAL writes a COG only as a copy, so a plain tiled TIFF comes first.
    with gdal_environment(COG_TMP_COMPRESSION="NONE"), source.store.location.scratch() as scratch:
        plain, finished = scratch / "plain.tif", scratch / "cog.tif"
        with rasterio.open(plain, "w", driver="GTiff", bigtiff="IF_SAFER", **profile, **tiles) as dataset:
            dataset.descriptions = tuple(content.bands)
            dataset.update_tags(**{_TAG: json.dumps(attributes)})
            content.decorate(dataset)
            for window in pieces:
                if not filled.isdisjoint(source.tiling.under(window)):
                    values = source.store.location.attempt(partial(content.read, window))
                    dataset.write(values, window=tuple((part.start, part.stop) for part in window))
                advance(1)
        options = {"compress": "DEFLATE", "level": 1, "predictor": "YES", "overview_resampling": content.overviews}
        options["num_threads"] = min(CPU_COUNT, _MOST_THREADS)
        options["sparse_ok"] = len(filled) < len(source.tiling) / 2  # else empty blocks would take most of the time
        rasterio.shutil.copy(plain, finished, driver="COG", blocksize=_BLOCK, bigtiff="IF_SAFER", **options)
        source.store.write(lambda: location.take(finished))
    # Statistics and overviews that a viewer made of an earlier map would be shown for this one.
    for sidecar in (".aux.xml", ".ovr"):
        Location(location.url + sidecar).remove()
    advance(1)


def _read(arrays: list[Any], window: Window) -> Array:
    layers = [array[..., *window] for array in arrays]
    return np.concatenate([layer.reshape(-1, *layer.shape[-2:]) for layer in layers])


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


def open_cog(location: Location, layout: Layout) -> xr.Dataset:
    """Lazily, in the form of a map store."""
    bands = file_bands(location)
    grid, meta = bands[0].grid, np.empty((0, 0), _Layer.dtype)
    layers = [_Layer(band, (grid.height, grid.width)) for band in bands]
    lazy: Any = dask.array.stack(
        [dask.array.from_array(each, 2 * _BLOCK, name=False, fancy=False, meta=meta) for each in layers]
    )
    variables = {
        variable.name: xr.Variable(
            (*layout.dimensions_of(variable), "y", "x"),
            array,
            cf.description(layout, variable),
            {"grid_mapping": cf.GRID_MAPPING},
        )
        for variable, array in layout.split(lazy)
    }
    coords = {name: xr.Variable(name, *axis) for name, axis in cf.axes(grid).items()}
    coords[cf.GRID_MAPPING] = xr.Variable((), 0, cf.grid_mapping(grid))
    coords |= {name: xr.Variable(name, np.array(labels)) for name, labels in layout.coordinates.items()}
    return with_rio(xr.Dataset(variables, coords, cog_attributes(location)))
