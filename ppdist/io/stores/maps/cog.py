"""Cloud-Optimized GeoTIFFs. One process streams the finished Zarr store into one: workers never write a TIFF."""

import json
import shutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr
from dask.system import CPU_COUNT
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError

from ppdist.core.jit import Array
from ppdist.errors import InputError, warn
from ppdist.io.claim import Claim, Replace
from ppdist.io.files.location import SCRATCH_PREFIX, Location
from ppdist.io.files.retries import RefusedError, StorageError, no_space
from ppdist.io.rasters.grid import Tiling, Window
from ppdist.io.rasters.readers.gdal import FileBand, OpenFiles, file_bands, gdal_environment, open_raster
from ppdist.io.stores.integrity import noticing_damage
from ppdist.io.stores.maps import cf, class_map
from ppdist.io.stores.maps.cog_check import BLOCK, CHECKSUM_TAG, checksum_of, fault_of
from ppdist.io.stores.maps.map_store import KIND, MapWriter, with_rio
from ppdist.io.stores.maps.tile_records import finished_tiles
from ppdist.prediction.outputs.layout import MOST_LIKELY, Layout

SUFFIXES = (".tif", ".tiff")
_MOST_THREADS = 8
_TAG = "ppdist"
# For each pixel and band: 4 for the plain TIFF, a third as much for its overviews, and the compressed copy of both.
_SCRATCH_BYTES = 9


def working_store(tiff: Location) -> Location:
    """Where the tiles of a GeoTIFF gather until all are done."""
    return tiff.extended(".partial.zarr")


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
        raise InputError(f"{tiff} already exists, and {why_no_map(tiff)}. Choose another name, or use --overwrite.")
    return False


def why_no_map(tiff: Location) -> str:
    """The end of a sentence that says why a file has no attributes of a map. Cutting it short can take those too."""
    return "is not a ppdist map, or is damaged" if tiff.exists() else "does not exist"


def warn_of_little_space(store: Location, pixels: int, layout: Layout) -> None:
    """Warn before the work if the conversion may not fit. Pixels without data take less, so it is not refused."""
    needed = _SCRATCH_BYTES * pixels * len(layout.bands)
    free = shutil.disk_usage(store.scratch_folder).free
    if free < needed:
        warn(
            f"Writing the GeoTIFF may take {_megabytes(needed)}, and {store.scratch_folder} has {_megabytes(free)} "
            f"free. If it runs out, the tiles are kept.{_scratch_advice(store)}"
        )


def _megabytes(size: int) -> str:
    return f"{size / 1e6:,.1f} MB"


def _scratch_advice(store: Location) -> str:
    return "" if store.is_local else " TMPDIR chooses the local folder in which a remote GeoTIFF is made."


def _blocks(source: MapWriter) -> Tiling:
    """The pieces in which the map is copied: whole TIFF blocks, about a tile in size."""
    return Tiling(source.grid.height, source.grid.width, BLOCK * max(round(source.tiling.size / BLOCK), 1))


def steps(source: MapWriter) -> int:
    """How often `write_cog` advances."""
    return (len(_blocks(source)) + 1) * (2 if source.layout.has_class_file else 1)


def write_cog(source: MapWriter, location: Location, advance: Callable[[int], None]) -> None:
    """Convert a complete store. Each file is read back before it takes its place."""
    for name in source.store.location.names():
        if name.startswith(SCRATCH_PREFIX):  # left by a job that was killed, and as large as the map
            (source.store.location / name).remove()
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
    attributes = source.store.open(KIND)
    filled = {number for number, counts in finished_tiles(source.store).items() if counts.mapped_pixels}
    options = {
        "compress": "DEFLATE",
        "level": 1,
        "predictor": "YES",
        "overview_resampling": content.overviews,
        "num_threads": min(CPU_COUNT, _MOST_THREADS),
        "sparse_ok": len(filled) < len(source.tiling) / 2,  # else empty blocks would take most of the time
    }
    with gdal_environment(COG_TMP_COMPRESSION="NONE"), source.store.location.scratch() as scratch:
        plain, finished = scratch / "plain.tif", scratch / "cog.tif"
        try:
            # GDAL writes a COG only as a copy, so a plain tiled TIFF comes first.
            _write_plain(source, content, filled, plain, advance)
            rasterio.shutil.copy(plain, finished, driver="COG", blocksize=BLOCK, bigtiff="IF_SAFER", **options)
            # GDAL does not report a write that fails as it closes a file.
            fault = _fault_of_new(Location(str(finished)), attributes)
        except (RasterioError, CPLE_BaseError, SystemError) as error:  # the last is a failure that GDAL did not explain
            fault = str(error.__cause__ or error).rstrip(".")
        if fault is not None:
            raise _failure(source, location, scratch, fault)
        source.store.write(lambda: location.take(finished))
    # Statistics and overviews that a viewer made of an earlier map would be shown for this one.
    for sidecar in (".aux.xml", ".ovr"):
        Location(location.url + sidecar).remove()
    advance(1)


def _write_plain(
    source: MapWriter, content: _Content, filled: set[int], path: Path, advance: Callable[[int], None]
) -> None:
    """Copy the `filled` tiles to an uncompressed TIFF, tagged with the map's attributes and its pixels' checksum."""
    grid = source.grid
    profile = {
        "height": grid.height,
        "width": grid.width,
        "count": len(content.bands),
        "dtype": content.dtype,
        "nodata": content.nodata,
        "crs": grid.crs and grid.crs.to_wkt(),
        "transform": grid.transform,
    }
    tiles = {"tiled": True, "blockxsize": BLOCK, "blockysize": BLOCK, "interleave": "band", "sparse_ok": True}
    checksum = 0
    with rasterio.open(path, "w", driver="GTiff", bigtiff="IF_SAFER", **profile, **tiles) as dataset:
        dataset.descriptions = tuple(content.bands)
        dataset.update_tags(**{_TAG: json.dumps(source.store.open(KIND))})
        content.decorate(dataset)
        for window in _blocks(source):
            if not filled.isdisjoint(source.tiling.under(window)):
                with noticing_damage(source.store.location):
                    values = source.store.location.attempt(partial(content.read, window))
                dataset.write(values, window=tuple((part.start, part.stop) for part in window))
                checksum += checksum_of(values, content.nodata, window)
            advance(1)
        dataset.update_tags(**{CHECKSUM_TAG: str(checksum)})


def _fault_of_new(file: Location, attributes: dict[str, Any]) -> str | None:
    """What is wrong with a GeoTIFF that has just been written, or None."""
    if not {_TAG, CHECKSUM_TAG} <= _tags(file).keys():
        return "its header is incomplete"
    return fault_of(file, attributes)


def _failure(source: MapWriter, location: Location, scratch: Path, fault: str) -> StorageError:
    """The error for a conversion that failed. GDAL passes on no error number, so the free space has to tell why."""
    folder = source.store.location.scratch_folder
    advice = _scratch_advice(source.store.location)
    needed = _SCRATCH_BYTES * len(_blocks(source)) * _blocks(source).size ** 2 * len(source.layout.bands)
    free = shutil.disk_usage(folder).free + sum(file.stat().st_size for file in scratch.iterdir())
    if free < needed:
        reason = f"it may take {_megabytes(needed)} in {folder}, which has {_megabytes(free)} free"
        return StorageError(f"{no_space(repr(location), reason)}{advice}")
    return StorageError(
        f"{location} could not be written: {fault}. The usual cause is a quota that leaves no space in {folder}. "
        f"The tiles are kept: run the same command again.{advice}"
    )


def _read(arrays: list[Any], window: Window) -> Array:
    layers = [array[..., *window] for array in arrays]
    return np.concatenate([layer.reshape(-1, *layer.shape[-2:]) for layer in layers])


def cog_attributes(location: Location) -> dict[str, Any] | None:
    """What produced a GeoTIFF. None if it was not ppdist."""
    try:
        return dict(json.loads(_tags(location)[_TAG]))
    except (KeyError, ValueError):
        return None


def _tags(location: Location) -> dict[str, str]:
    """Empty for a file that is no raster."""
    try:
        with open_raster(location) as dataset:
            return dict(dataset.tags())
    except RefusedError:
        raise
    except InputError:
        return {}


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
        [dask.array.from_array(each, 2 * BLOCK, name=False, fancy=False, meta=meta) for each in layers]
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
