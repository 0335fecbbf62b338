"""The most likely class as a GIS wants it: whole numbers, with a colour and a name for each."""

import colorsys
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import printable
from ppdist.io.files.location import Location
from ppdist.prediction.outputs.layout import Layout

# Okabe and Ito's colours, which stay apart for the colour-blind, with grey for their black.
_COLOURS = ("009e73", "e69f00", "0072b2", "f0e442", "d55e00", "56b4e9", "cc79a7", "999999")
# Further colours step round the hue circle by the golden angle, 1 - 1/φ of a turn, which keeps each new hue away from
# the last few. They are dark, light and medium in turn.
_GOLDEN_TURN = 0.382
_LIGHTNESSES = (0.3, 0.72, 0.5)
_SATURATION = 0.6


def beside(tiff: Location) -> Location:
    """Where the file of a map's most likely class goes: `map.class.tif` for `map.tif`."""
    stem, _, suffix = tiff.url.rpartition(".")
    return Location(f"{stem}.class.{suffix}")


@dataclass(frozen=True)
class Palette:
    """The data type, colours and names with which a map's classes are written to a GeoTIFF."""

    layout: Layout

    @property
    def dtype(self) -> str:
        """The smaller unsigned type that holds every class code, with its largest value left for nodata."""
        return "uint8" if max(self.layout.codes) < 255 else "uint16"

    @property
    def nodata(self) -> int:
        return int(np.iinfo(self.dtype).max)

    def encode(self, codes: Array) -> Array:
        """Turn the class codes of a map store, which are floats with NaN for nodata, into the TIFF's integers."""
        return np.where(np.isnan(codes), self.nodata, codes).astype(self.dtype)

    def decorate(self, dataset: Any) -> None:
        """Put the colours and the names into a TIFF that is being written."""
        dataset.write_colormap(1, self._opaque_colours)
        dataset.update_tags(1, **{f"CLASS_{code}": label for code, label in self._names.items()})

    def sidecar(self) -> bytes:
        """The content of an `.aux.xml` file that gives the names as GDAL's categories, which a legend shows.

        A TIFF has no place of its own for categories.
        """
        root = ElementTree.Element("PAMDataset")
        band = ElementTree.SubElement(root, "PAMRasterBand", band="1")
        self._add_categories(band)
        return bytes(ElementTree.tostring(root, encoding="utf-8"))

    def describe(self, band: ElementTree.Element) -> None:
        """Put the names and the colours into the element of a VRT's band."""
        self._add_categories(band)
        ElementTree.SubElement(band, "ColorInterp").text = "Palette"
        table = ElementTree.SubElement(band, "ColorTable")
        colours = self._opaque_colours
        for code in range(max(colours) + 1):
            channels = colours.get(code, (0, 0, 0, 0))
            ElementTree.SubElement(table, "Entry", {f"c{k}": str(value) for k, value in enumerate(channels, 1)})

    def _add_categories(self, band: ElementTree.Element) -> None:
        categories = ElementTree.SubElement(band, "CategoryNames")
        names = self._names
        for code in range(max(names) + 1):
            ElementTree.SubElement(categories, "Category").text = names.get(code, "")

    @property
    def _opaque_colours(self) -> dict[int, tuple[int, ...]]:
        return {code: (*colour_of(number), 255) for number, code in enumerate(self.layout.codes)}

    @property
    def _names(self) -> dict[int, str]:
        """The name of each class, by its code."""
        return dict(zip(self.layout.codes, map(printable, self.layout.classes), strict=True))


def colour_of(number: int) -> tuple[int, ...]:
    """The red, green and blue, from 0 to 255, of the class at this position in a map's list of classes."""
    if number < len(_COLOURS):
        return tuple(bytes.fromhex(_COLOURS[number]))
    hue = _GOLDEN_TURN * number % 1
    lightness = _LIGHTNESSES[number % len(_LIGHTNESSES)]
    return tuple(round(255 * channel) for channel in colorsys.hls_to_rgb(hue, lightness, _SATURATION))
