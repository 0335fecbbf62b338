"""What an open GDAL dataset declares beyond its pixels: alpha bands, the names of categories, and layers."""

import itertools
import uuid
from typing import Any
from xml.etree import ElementTree

import numpy as np
import rasterio.shutil
from rasterio.enums import ColorInterp
from rasterio.io import MemoryFile

_SAMPLE_SIDE = 128  # of each of the nine windows by which an alpha band is judged
_OPAQUE = (1, 255, 32767, 65535)  # the values by which tools mark a pixel as fully present
_NAME_USAGE, _VALUE_USAGE = "2", "5"  # GDAL's GFU_Name and GFU_MinMax, for the columns of an attribute table


def alpha_masks(dataset: Any) -> tuple[int, ...]:
    """The indices of the alpha bands that are masks.

    GDAL marks the fourth of four byte bands as alpha by default, so near infrared often carries the mark. A band that
    is marked so is data if it has another description, or if its values look like measurements.
    """
    marked = (
        index for index, use in zip(dataset.indexes, dataset.colorinterp, strict=True) if use is ColorInterp.alpha
    )
    unnamed = (index for index in marked if (dataset.descriptions[index - 1] or "alpha").lower() == "alpha")
    return tuple(index for index in unnamed if dataset.count > 1 and _looks_like_a_mask(dataset, index))


def _looks_like_a_mask(dataset: Any, index: int) -> bool:
    """A mask has few distinct values or, if its edges are feathered, is fully opaque at most pixels that it shows."""
    spans = [
        [(max(at - _SAMPLE_SIDE // 2, 0), min(at + _SAMPLE_SIDE // 2, size)) for at in np.array([1, 2, 3]) * size // 4]
        for size in dataset.shape
    ]
    sample = np.concatenate([dataset.read(index, window=window).ravel() for window in itertools.product(*spans)])
    if len(np.unique(sample)) <= 3:
        return True
    shown = sample[sample > 0]
    return bool(len(shown) and shown.max() in _OPAQUE and (shown == shown.max()).mean() > 0.5)


def category_names(dataset: Any, index: int) -> dict[int, str]:
    """The names of a band's codes, from its list of categories or else from its raster attribute table."""
    # rasterio offers neither, but GDAL writes both into a virtual copy of the dataset.
    with MemoryFile(filename=f"{uuid.uuid4().hex}.vrt") as copy:
        rasterio.shutil.copy(dataset, copy.name, driver="VRT")
        root = ElementTree.fromstring(copy.read().decode(errors="replace"))
    band = root.findall("VRTRasterBand")[index - 1]
    names = dict(enumerate(category.text or "" for category in band.findall("CategoryNames/Category")))
    if not names and (table := band.find("GDALRasterAttributeTable")) is not None:
        names = _attribute_names(table)
    return {code: name.strip() for code, name in names.items() if name.strip()}


def _attribute_names(table: ElementTree.Element) -> dict[int, str]:
    usages = [field.findtext("Usage") for field in table.findall("FieldDefn")]
    if _NAME_USAGE not in usages:
        return {}
    rows = [[cell.text or "" for cell in row.findall("F")] for row in table.findall("Row")]
    if _VALUE_USAGE in usages:
        codes = np.array([float(row[usages.index(_VALUE_USAGE)]) for row in rows])
    else:
        codes = float(table.get("Row0Min", 0)) + float(table.get("BinSize", 1)) * np.arange(len(rows))
    return {int(code): row[usages.index(_NAME_USAGE)] for code, row in zip(codes, rows, strict=True) if code % 1 == 0}


def subdatasets(dataset: Any) -> dict[str, str]:
    """The layers of a file that has several, each by its name, with the address at which GDAL opens it."""
    addresses = [address for key, address in dataset.tags(ns="SUBDATASETS").items() if key.endswith("_NAME")]
    return {address.rpartition(":")[2].strip('"/'): address for address in addresses}
