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


def beside(tiff: Location) -> Location:
    """`map.class.tif` for `map.tif`."""
    stem, _, suffix = tiff.url.rpartition(".")
    return Location(f"{stem}.class.{suffix}")


@dataclass(frozen=True)
class Palette:
    layout: Layout

    @property
    def dtype(self) -> str:
        return "uint8" if max(self.layout.codes) < 255 else "uint16"

    @property
    def nodata(self) -> int:
        return int(np.iinfo(self.dtype).max)

    def encode(self, codes: Array) -> Array:
        return np.where(np.isnan(codes), self.nodata, codes).astype(self.dtype)

    def decorate(self, dataset: Any) -> None:
        """Put the colours and the names into a TIFF that is being written."""
        dataset.write_colormap(1, {code: (*colour_of(number), 255) for number, code in enumerate(self.layout.codes)})
        dataset.update_tags(1, **{f"CLASS_{code}": label for code, label in self._names.items()})

    def sidecar(self) -> bytes:
        """The names as GDAL's categories, which a legend shows. A TIFF has no place of its own for those."""
        root = ElementTree.Element("PAMDataset")
        categories = ElementTree.SubElement(ElementTree.SubElement(root, "PAMRasterBand", band="1"), "CategoryNames")
        names = self._names
        for code in range(max(names) + 1):
            ElementTree.SubElement(categories, "Category").text = names.get(code, "")
        return bytes(ElementTree.tostring(root, encoding="utf-8"))

    @property
    def _names(self) -> dict[int, str]:
        return dict(zip(self.layout.codes, map(printable, self.layout.classes), strict=True))


def colour_of(number: int) -> tuple[int, ...]:
    if number < len(_COLOURS):
        return tuple(bytes.fromhex(_COLOURS[number]))
    # The golden angle keeps every new hue away from the last few.
    return tuple(
        round(255 * part) for part in colorsys.hls_to_rgb(0.382 * number % 1, (0.3, 0.72, 0.5)[number % 3], 0.6)
    )
