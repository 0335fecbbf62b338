"""What an open GDAL dataset declares beyond its pixels: alpha bands, the names of categories, and layers."""

import itertools
import uuid
from typing import Any
from xml.etree import ElementTree

import numpy as np
import rasterio.shutil
from rasterio.enums import ColorInterp
from rasterio.io import MemoryFile

_SAMPLE_SIDE = 128  # an alpha band is judged by nine windows of this side, a round number that keeps the read small
_OPAQUE = (1, 255, 32767, 65535)  # the values by which tools mark a pixel as fully present
_NAME_USAGE, _VALUE_USAGE = "2", "5"  # GDAL's GFU_Name and GFU_MinMax, for the columns of an attribute table


def alpha_masks(dataset: Any) -> tuple[int, ...]:
    """The indices of the alpha bands that are masks.

    GDAL marks the fourth of four byte bands as alpha by default, so near infrared often carries the mark. A band that
    is marked so is data if it has another description, or if its values look like measurements.
    """
    roles = zip(dataset.indexes, dataset.colorinterp, strict=True)
    marked = (index for index, role in roles if role is ColorInterp.alpha)
    unnamed = (index for index in marked if (dataset.descriptions[index - 1] or "alpha").lower() == "alpha")
    return tuple(index for index in unnamed if dataset.count > 1 and _looks_like_a_mask(dataset, index))


def _looks_like_a_mask(dataset: Any, index: int) -> bool:
    """Whether a band has few distinct values or, as a feathered mask does, is opaque at most pixels that it shows."""
    windows = itertools.product(_sample_spans(dataset.height), _sample_spans(dataset.width))
    sample = np.concatenate([dataset.read(index, window=window).ravel() for window in windows])
    if len(np.unique(sample)) <= 3:
        return True
    shown = sample[sample > 0]
    return bool(len(shown) and shown.max() in _OPAQUE and (shown == shown.max()).mean() > 0.5)


def _sample_spans(size: int) -> list[tuple[int, int]]:
    """The starts and stops of three spans, centred on the quartiles of an axis of this size."""
    half = _SAMPLE_SIDE // 2
    centres = (quarter * size // 4 for quarter in (1, 2, 3))
    return [(max(centre - half, 0), min(centre + half, size)) for centre in centres]


def category_names(dataset: Any, index: int) -> dict[int, str]:
    """The names of a band's codes, from its list of categories or else from its raster attribute table."""
    # rasterio offers neither, but GDAL writes both into a virtual copy of the dataset.
    with MemoryFile(filename=f"{uuid.uuid4().hex}.vrt") as copy:
        rasterio.shutil.copy(dataset, copy.name, driver="VRT")
        root = ElementTree.fromstring(copy.read().decode(errors="replace"))
    band = root.findall("VRTRasterBand")[index - 1]
    names = dict(enumerate(category.text or "" for category in band.findall("CategoryNames/Category")))
    table = band.find("GDALRasterAttributeTable")
    if not names and table is not None:
        names = _attribute_names(table)
    return {code: name.strip() for code, name in names.items() if name.strip()}


def _attribute_names(table: ElementTree.Element) -> dict[int, str]:
    """The names of the whole codes in a raster attribute table, which lists its codes or bins them evenly."""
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
