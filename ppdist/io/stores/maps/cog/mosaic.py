"""A map as a mosaic: COGs that the workers write into the folder `MAP.vrt.parts`, and the VRT that joins them.

The parts' names begin with a digest of the map's inputs. So an earlier mosaic stays whole until the new VRT takes its
place, and its parts are removed only then.
"""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple
from xml.etree import ElementTree

from rasterio.dtypes import dtype_rev, typename_fwd

from ppdist.errors import printable
from ppdist.io.files.fingerprint import digest
from ppdist.io.files.location import Location
from ppdist.io.rasters.grid import Tiling, Window, window_shape
from ppdist.io.stores.integrity import damaged
from ppdist.io.stores.maps import class_map
from ppdist.io.stores.maps.cog.destination import MOSAIC_SUFFIX
from ppdist.io.stores.maps.cog.images import Image, image_of_all_bands, image_of_classes
from ppdist.io.stores.maps.cog.reader import ATTRIBUTES_TAG, cog_attributes, tags_of
from ppdist.io.stores.maps.cog.writer import Conversion, remove_class_file_of, remove_sidecars, remove_stale_scratch
from ppdist.io.stores.maps.cog_check import BLOCK, fault_of, require_whole_cog
from ppdist.io.stores.maps.map_store import KIND, MapWriter
from ppdist.io.stores.maps.tile_records import finished_tiles

PARTS_TAG = "ppdist_parts"  # the VRT's tag that lists its parts, as JSON
_RECORDS = "parts"  # the folder of the working store in which each finished part leaves a record
_PART_NAME = re.compile(r"[0-9a-f]{12}_\d+_\d+(\.class)?\.tif")
# A part's side doubles from the first of these round numbers to the second, until there are few enough parts for a GIS
# to open them quickly. Small parts keep more workers busy.
SMALLEST_SIDE = 4 * BLOCK
_LARGEST_SIDE = 32 * BLOCK
_FEW_PARTS = 1000


class Part(NamedTuple):
    name: str  # of its file, without the suffix
    window: Window
    filled_tiles: frozenset[int]


@dataclass(frozen=True)
class Mosaic:
    """Converts a complete store. The job calls `begin` and `finish`, and its workers call `write_part`."""

    source: MapWriter
    location: Location  # of the VRT

    @property
    def folder(self) -> Location:
        return self.location.extended(".parts")

    def begin(self) -> list[Part]:
        """The parts that are still to be written."""
        store = self.source.store
        remove_stale_scratch(store.location)
        present = set(self.folder.names())
        recorded = set(store.record_names(_RECORDS))
        endings = self.images().keys()
        return [
            part
            for part in self._parts()
            if part.name not in recorded or any(part.name + ending not in present for ending in endings)
        ]

    def finish(self) -> None:
        """Write the VRT, and any of the most likely class, and then remove the parts of earlier maps."""
        parts = self._parts()
        images = self.images()
        if not self.source.layout.has_class_file:
            remove_class_file_of(self.location)
        for ending, image in images.items():
            self._write_vrt(
                self.location if image.palette is None else class_map.beside(self.location), image, parts, ending
            )
        current = {part.name + ending for part in parts for ending in images}
        for name in filter(_PART_NAME.fullmatch, self.folder.names()):
            if name not in current:
                self.source.store.write((self.folder / name).remove)

    def images(self) -> dict[str, Image]:
        """What the files of each part hold, by the ending of their names. The map itself comes last."""
        classes = {".class.tif": image_of_classes(self.source)} if self.source.layout.has_class_file else {}
        return classes | {".tif": image_of_all_bands(self.source)}

    def _parts(self) -> list[Part]:
        """The squares of the map that have any data."""
        source = self.source
        side = SMALLEST_SIDE
        while side < _LARGEST_SIDE and len(Tiling(source.grid.height, source.grid.width, side)) > _FEW_PARTS:
            side *= 2
        prefix = digest(source.store.open(KIND)["inputs"])[:12]
        filled = {number for number, counts in finished_tiles(source.store).items() if counts.mapped_pixels}
        parts = [
            Part(
                f"{prefix}_{rows.start}_{columns.start}",
                (rows, columns),
                frozenset(filled.intersection(source.tiling.under((rows, columns)))),
            )
            for rows, columns in Tiling(source.grid.height, source.grid.width, side)
        ]
        return [part for part in parts if part.filled_tiles]

    def _write_vrt(self, location: Location, image: Image, parts: list[Part], ending: str) -> None:
        grid = self.source.grid
        files = [f"{self.folder.name}/{part.name}{ending}" for part in parts]
        root = ElementTree.Element("VRTDataset", rasterXSize=str(grid.width), rasterYSize=str(grid.height))
        if grid.crs is not None:
            ElementTree.SubElement(root, "SRS").text = grid.crs.to_wkt()
        ElementTree.SubElement(root, "GeoTransform").text = ", ".join(map(repr, map(float, grid.transform.to_gdal())))
        metadata = ElementTree.SubElement(root, "Metadata")
        for key, value in {ATTRIBUTES_TAG: self.source.store.open(KIND), PARTS_TAG: files}.items():
            ElementTree.SubElement(metadata, "MDI", key=key).text = json.dumps(value)
        data_type = typename_fwd[dtype_rev[image.dtype]]
        for number, name in enumerate(image.bands, 1):
            band = ElementTree.SubElement(root, "VRTRasterBand", dataType=data_type, band=str(number))
            ElementTree.SubElement(band, "Description").text = printable(name)
            ElementTree.SubElement(band, "NoDataValue").text = str(image.nodata)
            if image.palette is not None:
                image.palette.describe(band)
            band.extend(_source(file, part.window, number, data_type) for file, part in zip(files, parts, strict=True))
        ElementTree.indent(root)
        content = ElementTree.tostring(root, encoding="utf-8")
        self.source.store.write(lambda: location.write(content))
        remove_sidecars(location)


def _source(file: str, window: Window, band: int, data_type: str) -> ElementTree.Element:
    """The element that puts one band of a part in its place. Its properties spare GDAL opening every part at once."""
    height, width = map(str, window_shape(window))
    source = ElementTree.Element("SimpleSource")
    ElementTree.SubElement(source, "SourceFilename", relativeToVRT="1").text = file
    ElementTree.SubElement(source, "SourceBand").text = str(band)
    blocks = {"BlockXSize": str(BLOCK), "BlockYSize": str(BLOCK)}
    ElementTree.SubElement(
        source, "SourceProperties", blocks, RasterXSize=width, RasterYSize=height, DataType=data_type
    )
    ElementTree.SubElement(source, "SrcRect", xOff="0", yOff="0", xSize=width, ySize=height)
    ElementTree.SubElement(
        source, "DstRect", xOff=str(window[1].start), yOff=str(window[0].start), xSize=width, ySize=height
    )
    return source


def write_part(mosaic: Mosaic, part: Part) -> None:
    """Write the files of one part, and then the record that vouches for them."""
    store = mosaic.source.store
    attributes = store.open(KIND)
    (top, _), (left, _) = attributes["inputs"]["bounds"]
    rows, columns = part.window
    attributes["inputs"]["bounds"] = [[top + rows.start, top + rows.stop], [left + columns.start, left + columns.stop]]
    conversion = Conversion(mosaic.source, part.window, part.filled_tiles, attributes, threads=1)
    for ending, image in mosaic.images().items():
        conversion.write(image, mosaic.folder / f"{part.name}{ending}")
    store.put_record(f"{_RECORDS}/{part.name}", {})


def require_whole(location: Location, attributes: Mapping[str, Any]) -> None:
    """Read all of a GeoTIFF or a mosaic that ppdist wrote with these attributes, and raise if it is damaged."""
    if location.suffix != MOSAIC_SUFFIX:
        require_whole_cog(location, attributes)
        return
    for file in json.loads(tags_of(location).get(PARTS_TAG, "[]")):
        part = location.beside(file)
        own = cog_attributes(part)
        fault = "it is missing, or cut short" if own is None else fault_of(part, own)
        if fault is not None:
            raise damaged(location, f"of its part {file}, {fault}")
