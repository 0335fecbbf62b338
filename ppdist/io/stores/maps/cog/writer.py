"""Converting a complete map store to a Cloud-Optimized GeoTIFF, a piece at a time."""

import json
from collections.abc import Set
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import rasterio
import rasterio.shutil
from dask.system import CPU_COUNT
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError

from ppdist.core.jit import Array
from ppdist.io.files.location import SCRATCH_PREFIX, Location
from ppdist.io.rasters.grid import Grid, Tiling, Window, shifted, window_shape
from ppdist.io.rasters.readers.gdal import gdal_environment
from ppdist.io.stores.integrity import in_threads, noticing_damage
from ppdist.io.stores.maps import class_map
from ppdist.io.stores.maps.cog.images import Image, image_of_all_bands, image_of_classes
from ppdist.io.stores.maps.cog.reader import ATTRIBUTES_TAG, cog_attributes, tags_of
from ppdist.io.stores.maps.cog.scratch_space import conversion_error
from ppdist.io.stores.maps.cog_check import BLOCK, CHECKSUM_TAG, checksum_of, fault_of
from ppdist.io.stores.maps.map_store import KIND, MapWriter
from ppdist.io.stores.maps.tile_records import finished_tiles
from ppdist.progress import Advance

# What rasterio raises when GDAL fails. A failed copy raises GDAL's own error, whose class has no public name, so
# tests/io/test_map_format.py checks this import. SystemError stands for a failure that GDAL did not explain.
GDAL_ERRORS = (RasterioError, CPLE_BaseError, SystemError)
# The most threads with which GDAL compresses. This round number keeps it from taking every core of a shared machine.
_MOST_THREADS = 16
_THREADED_VALUES = 2**22  # several pieces are read at a time, unless each has more than these 16 MB


def steps(source: MapWriter) -> int:
    """How often `write_cog` advances: for each file, once for each piece and once at the end."""
    files = 2 if source.layout.has_class_file else 1
    return files * (len(_pieces(source, _whole(source))) + 1)


def write_cog(source: MapWriter, location: Location, advance: Advance) -> None:
    """Convert a complete store to the GeoTIFF at `location`. Each file is read back before it takes its place."""
    remove_stale_scratch(source.store.location)
    filled = {number for number, counts in finished_tiles(source.store).items() if counts.mapped_pixels}
    conversion = Conversion(source, _whole(source), filled, source.store.open(KIND), min(CPU_COUNT, _MOST_THREADS))
    if source.layout.has_class_file:
        file = class_map.beside(location)
        conversion.write(image_of_classes(source), file, advance)
        source.store.write(lambda: Location(f"{file.url}.aux.xml").write(class_map.Palette(source.layout).sidecar()))
    else:
        remove_class_file_of(location)
    conversion.write(image_of_all_bands(source), location, advance)


def _whole(source: MapWriter) -> Window:
    return slice(0, source.grid.height), slice(0, source.grid.width)


def _pieces(source: MapWriter, window: Window) -> Tiling:
    """The pieces in which a window of the map is copied: squares of whole TIFF blocks, about a tile in size."""
    blocks_per_side = max(round(source.tiling.size / BLOCK), 1)
    return Tiling(*window_shape(window), BLOCK * blocks_per_side)


def remove_stale_scratch(store: Location) -> None:
    """Remove the scratch folders that a killed job has left, each of which may be as large as the map."""
    for name in store.names():
        if name.startswith(SCRATCH_PREFIX):
            (store / name).remove()


def remove_class_file_of(tiff: Location) -> None:
    """Remove the class file beside a GeoTIFF that is being replaced, if the two belong to the same map."""
    file = class_map.beside(tiff)
    if not file.exists():
        return
    attributes = cog_attributes(tiff)
    if attributes and attributes == cog_attributes(file):
        Location(f"{file.url}.aux.xml").remove()
        file.remove()


def remove_sidecars(location: Location) -> None:
    """Remove the statistics and overviews that a viewer made of an earlier map, which would be shown for this one."""
    for ending in (".aux.xml", ".ovr"):
        Location(location.url + ending).remove()


@dataclass(frozen=True)
class Conversion:
    """Turns a window of a complete store into GeoTIFFs."""

    source: MapWriter
    window: Window
    filled_tiles: Set[int]  # the numbers of the tiles under it that have any data
    attributes: dict[str, Any]  # that each file is to carry
    threads: int  # with which GDAL compresses

    def write(self, image: Image, location: Location, advance: Advance = lambda steps: None) -> None:
        """Make one GeoTIFF in a scratch folder, check it, and move it to `location`."""
        store = self.source.store
        settings = {"COG_TMP_COMPRESSION": "NONE", "GDAL_NUM_THREADS": str(self.threads)}
        with gdal_environment(**settings), store.location.scratch() as scratch:
            file = scratch / "cog.tif"
            fault = self._make_cog(image, file, advance)
            if fault is not None:
                pieces = _pieces(self.source, self.window)
                pixels = len(pieces) * pieces.size**2
                raise conversion_error(
                    fault,
                    tiff=location,
                    store=store.location,
                    scratch=scratch,
                    pixels=pixels,
                    layout=self.source.layout,
                )
            store.write(lambda: location.take(file))
        remove_sidecars(location)
        advance(1)

    def _make_cog(self, image: Image, file: Path, advance: Advance) -> str | None:
        """Write a local GeoTIFF and read it back. Returns a clause that says what went wrong, if anything did."""
        plain = file.with_name("plain.tif")
        try:
            # GDAL writes a COG only as a copy, so a plain tiled TIFF comes first.
            with _create_plain(self.source.grid.part(self.window), image, plain) as dataset:
                dataset.descriptions = tuple(image.bands)
                dataset.update_tags(**{ATTRIBUTES_TAG: json.dumps(self.attributes)})
                image.decorate(dataset)
                dataset.update_tags(**{CHECKSUM_TAG: str(self._copy_pixels(image, dataset, advance))})
            # In a map that is mostly empty, the empty blocks would take most of the time.
            is_sparse = len(self.filled_tiles) < len(self.source.tiling.under(self.window)) / 2
            _copy_as_cog(plain, file, image, self.threads, sparse=is_sparse)
            # GDAL does not report a write that fails as it closes a file.
            return _fault_of_new_file(Location(str(file)), self.attributes)
        except GDAL_ERRORS as error:
            return str(error.__cause__ or error).rstrip(".")

    def _copy_pixels(self, image: Image, dataset: Any, advance: Advance) -> int:
        """Copy the pieces that overlap a tile with data to an open TIFF, and return the checksum of its pixels."""
        store = self.source.store.location

        def read(piece: Window) -> tuple[Array, int] | None:
            in_map = shifted(piece, self.window)
            if self.filled_tiles.isdisjoint(self.source.tiling.under(in_map)):
                return None
            with noticing_damage(store):
                values = store.attempt(partial(image.read, in_map))
            return values, checksum_of(values, image.nodata, piece)

        checksum = 0
        pieces = _pieces(self.source, self.window)
        is_heavy = len(image.bands) * pieces.size**2 > _THREADED_VALUES
        for piece, found in zip(
            pieces, map(read, pieces) if is_heavy else in_threads(read, pieces, are_large=True), strict=True
        ):
            if found is not None:
                dataset.write(found[0], window=tuple((span.start, span.stop) for span in piece))
                checksum += found[1]
            advance(1)
        return checksum


def _create_plain(grid: Grid, image: Image, path: Path) -> Any:
    """Open a new uncompressed TIFF for writing, with the blocks that the COG will have."""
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


def _copy_as_cog(plain: Path, file: Path, image: Image, threads: int, *, sparse: bool) -> None:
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
        num_threads=threads,
        sparse_ok=sparse,
    )


def _fault_of_new_file(file: Location, attributes: dict[str, Any]) -> str | None:
    """What is wrong with a GeoTIFF that has just been written, or None if it is whole."""
    if not {ATTRIBUTES_TAG, CHECKSUM_TAG} <= tags_of(file).keys():
        return "its header is incomplete"
    return fault_of(file, attributes)
