"""Converting a complete map store to a Cloud-Optimized GeoTIFF, a piece at a time."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from dask.system import CPU_COUNT
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError

from ppdist.core.jit import Array
from ppdist.io.files.location import SCRATCH_PREFIX, Location
from ppdist.io.rasters.grid import Tiling, Window
from ppdist.io.rasters.readers.gdal import gdal_environment
from ppdist.io.stores.integrity import noticing_damage
from ppdist.io.stores.maps import class_map
from ppdist.io.stores.maps.cog.reader import ATTRIBUTES_TAG, cog_attributes, tags_of
from ppdist.io.stores.maps.cog.scratch_space import conversion_error
from ppdist.io.stores.maps.cog_check import BLOCK, CHECKSUM_TAG, checksum_of, fault_of
from ppdist.io.stores.maps.map_store import KIND, MapWriter
from ppdist.io.stores.maps.tile_records import finished_tiles
from ppdist.prediction.outputs.layout import MOST_LIKELY
from ppdist.progress import Advance

# What rasterio raises when GDAL fails. A failed copy raises GDAL's own error, whose class has no public name, so
# tests/io/test_map_format.py checks this import. SystemError stands for a failure that GDAL did not explain.
GDAL_ERRORS = (RasterioError, CPLE_BaseError, SystemError)
# The most threads with which GDAL compresses. This round number keeps it from taking every core of a shared machine.
_MOST_THREADS = 8


@dataclass(frozen=True)
class _Image:
    """What one GeoTIFF is to hold."""

    bands: list[str]  # the names of the bands
    dtype: str
    nodata: float
    read: Callable[[Window], Array]  # gives a window's values, of shape (bands, rows, columns)
    overview_resampling: str  # GDAL's name for the method by which overviews are made
    decorate: Callable[[Any], None] = lambda dataset: None  # adds metadata to the open file


def steps(source: MapWriter) -> int:
    """How often `write_cog` advances: for each file, once for each piece and once at the end."""
    files = 2 if source.layout.has_class_file else 1
    return files * (len(_pieces(source)) + 1)


def write_cog(source: MapWriter, location: Location, advance: Advance) -> None:
    """Convert a complete store to the GeoTIFF at `location`. Each file is read back before it takes its place."""
    _remove_stale_scratch(source.store.location)
    image = _image_of_all_bands(source)
    if source.layout.has_class_file:
        _write_class_file(source, class_map.beside(location), advance)
    else:
        _remove_class_file_of(location)
    _write_image(source, image, location, advance)


def _pieces(source: MapWriter) -> Tiling:
    """The pieces in which the map is copied: squares of whole TIFF blocks, about a tile in size."""
    blocks_per_side = max(round(source.tiling.size / BLOCK), 1)
    return Tiling(source.grid.height, source.grid.width, BLOCK * blocks_per_side)


def _remove_stale_scratch(store: Location) -> None:
    """Remove the scratch folders that a killed job has left, each of which may be as large as the map."""
    for name in store.names():
        if name.startswith(SCRATCH_PREFIX):
            (store / name).remove()


def _image_of_all_bands(source: MapWriter) -> _Image:
    layout = source.layout
    arrays = [source.store.array(variable.name) for variable in layout.variables]

    def read(window: Window) -> Array:
        layers = [array[..., *window] for array in arrays]
        return np.concatenate([layer.reshape(-1, *layer.shape[-2:]) for layer in layers])

    resampling = "NEAREST" if layout.classes else "AVERAGE"  # an average of class codes is no class
    return _Image(layout.bands, "float32", np.nan, read, overview_resampling=resampling)


def _write_class_file(source: MapWriter, file: Location, advance: Advance) -> None:
    """Write the most likely class to a file of its own, since a colour table needs a single band of whole numbers."""
    palette = class_map.Palette(source.layout)
    most_likely = source.store.array(MOST_LIKELY)
    image = _Image(
        bands=[MOST_LIKELY],
        dtype=palette.dtype,
        nodata=palette.nodata,
        read=lambda window: palette.encode(most_likely[window])[None],
        overview_resampling="MODE",
        decorate=palette.decorate,
    )
    _write_image(source, image, file, advance)
    source.store.write(lambda: Location(f"{file.url}.aux.xml").write(palette.sidecar()))


def _remove_class_file_of(tiff: Location) -> None:
    """Remove the class file beside a GeoTIFF that is being replaced, if the two belong to the same map."""
    file = class_map.beside(tiff)
    if not file.exists():
        return
    attributes = cog_attributes(tiff)
    if attributes and attributes == cog_attributes(file):
        Location(f"{file.url}.aux.xml").remove()
        file.remove()


def _write_image(source: MapWriter, image: _Image, location: Location, advance: Advance) -> None:
    """Make one GeoTIFF in a scratch folder, check it, and move it to `location`."""
    store = source.store
    with gdal_environment(COG_TMP_COMPRESSION="NONE"), store.location.scratch() as scratch:
        file = scratch / "cog.tif"
        fault = _make_cog(source, image, file, advance)
        if fault is not None:
            pieces = _pieces(source)
            pixels = len(pieces) * pieces.size**2
            raise conversion_error(
                fault, tiff=location, store=store.location, scratch=scratch, pixels=pixels, layout=source.layout
            )
        store.write(lambda: location.take(file))
    # Statistics and overviews that a viewer made of an earlier map would be shown for this one.
    for ending in (".aux.xml", ".ovr"):
        Location(location.url + ending).remove()
    advance(1)


def _make_cog(source: MapWriter, image: _Image, file: Path, advance: Advance) -> str | None:
    """Write a local GeoTIFF and read it back. Returns a clause that says what went wrong, or None if nothing did."""
    attributes = source.store.open(KIND)
    filled_tiles = {number for number, counts in finished_tiles(source.store).items() if counts.mapped_pixels}
    plain = file.with_name("plain.tif")
    try:
        # GDAL writes a COG only as a copy, so a plain tiled TIFF comes first.
        with _create_plain(source, image, plain) as dataset:
            dataset.descriptions = tuple(image.bands)
            dataset.update_tags(**{ATTRIBUTES_TAG: json.dumps(attributes)})
            image.decorate(dataset)
            checksum = _copy_pixels(source, image, filled_tiles, dataset, advance)
            dataset.update_tags(**{CHECKSUM_TAG: str(checksum)})
        # In a map that is mostly empty, the empty blocks would take most of the time.
        _copy_as_cog(plain, file, image, sparse=len(filled_tiles) < len(source.tiling) / 2)
        # GDAL does not report a write that fails as it closes a file.
        return _fault_of_new_file(Location(str(file)), attributes)
    except GDAL_ERRORS as error:
        return str(error.__cause__ or error).rstrip(".")


def _create_plain(source: MapWriter, image: _Image, path: Path) -> Any:
    """Open a new uncompressed TIFF for writing, with the blocks that the COG will have."""
    grid = source.grid
    return rasterio.open(
        path,
        "w",
        driver="GTiff",
        bigtiff="IF_SAFER",
        height=grid.height,
        width=grid.width,
        count=len(image.bands),
        dtype=image.dtype,
        nodata=image.nodata,
        crs=grid.crs and grid.crs.to_wkt(),
        transform=grid.transform,
        tiled=True,
        blockxsize=BLOCK,
        blockysize=BLOCK,
        interleave="band",
        sparse_ok=True,
    )


def _copy_pixels(source: MapWriter, image: _Image, filled_tiles: set[int], dataset: Any, advance: Advance) -> int:
    """Copy the pieces that overlap a tile with data to an open TIFF, and return the checksum of its pixels."""
    store = source.store.location
    checksum = 0
    for window in _pieces(source):
        if not filled_tiles.isdisjoint(source.tiling.under(window)):
            with noticing_damage(store):
                values = store.attempt(partial(image.read, window))
            dataset.write(values, window=tuple((span.start, span.stop) for span in window))
            checksum += checksum_of(values, image.nodata, window)
        advance(1)
    return checksum


def _copy_as_cog(plain: Path, file: Path, image: _Image, *, sparse: bool) -> None:
    """Compress a plain TIFF, and add its overviews. With `sparse`, the blocks without any value are left out."""
    rasterio.shutil.copy(
        plain,
        file,
        driver="COG",
        blocksize=BLOCK,
        bigtiff="IF_SAFER",
        compress="DEFLATE",
        level=1,
        predictor="YES",
        overview_resampling=image.overview_resampling,
        num_threads=min(CPU_COUNT, _MOST_THREADS),
        sparse_ok=sparse,
    )


def _fault_of_new_file(file: Location, attributes: dict[str, Any]) -> str | None:
    """What is wrong with a GeoTIFF that has just been written, or None if it is whole."""
    if not {ATTRIBUTES_TAG, CHECKSUM_TAG} <= tags_of(file).keys():
        return "its header is incomplete"
    return fault_of(file, attributes)
