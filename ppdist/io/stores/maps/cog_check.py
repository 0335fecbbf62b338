"""Reading a GeoTIFF back, to tell whether it holds the whole map."""

import math
import uuid
import zlib
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.io.files.location import Location
from ppdist.io.files.retries import RefusedError
from ppdist.io.rasters.grid import Tiling, Window
from ppdist.io.rasters.readers.gdal import open_raster
from ppdist.io.stores.integrity import damaged, in_threads

BLOCK = 512
CHECKSUM_TAG = "ppdist_checksum"


def checksum_of(values: Array, nodata: float, window: Window) -> int:
    """The part of a file's checksum that comes from (bands, rows, columns), in a window of whole blocks.

    It is a sum of the CRC-32s of the blocks that hold any value, so the order in which they come does not matter.
    """
    total = 0
    for rows, columns in Tiling(values.shape[1], values.shape[2], BLOCK):
        for band, block in enumerate(values[:, rows, columns]):
            has_value = _has_value(block, nodata)
            if has_value.any():
                place = f"{band} {window[0].start + rows.start} {window[1].start + columns.start}"
                uniform = np.where(has_value, block, nodata).astype(block.dtype.newbyteorder("<"))  # NaNs differ
                total += zlib.crc32(np.ascontiguousarray(uniform).data, zlib.crc32(place.encode()))
    return total


def require_whole_cog(location: Location, attributes: Mapping[str, Any]) -> None:
    """Read all of a GeoTIFF that ppdist wrote with these attributes, and raise if it is damaged."""
    if (fault := fault_of(location, attributes)) is not None:
        raise damaged(location, fault)


def fault_of(location: Location, attributes: Mapping[str, Any]) -> str | None:
    """What is wrong with a GeoTIFF, or None if it is whole."""
    epoch = uuid.uuid4().hex
    try:
        with open_raster(location, epoch) as dataset:
            shape = dataset.shape
            expected = dataset.tags().get(CHECKSUM_TAG)
            factors = [1, *dataset.overviews(1)]
        strips = [(factor, top) for factor in factors for top in range(0, shape[0], BLOCK * factor)]
        checksums, counts = zip(*in_threads(partial(_read_strip, location, epoch), strips), strict=True)
    except RefusedError:
        raise
    except InputError:
        return "it is cut short, or some of its blocks are corrupt"
    if shape != tuple(stop - start for start, stop in attributes["inputs"]["bounds"]):
        return None  # another program has cropped or resampled it, and kept the tags
    if expected is not None:
        return None if str(sum(checksums)) == expected else "its pixels are not those that were written"
    times, is_change = attributes["inputs"]["times"]
    if len(times) > 1 and not is_change:  # each time may have other pixels, and only the most were counted
        return None
    fewest = attributes["mapped_pixels"] - attributes["underived_pixels"] * max(len(attributes["derived"]), 1)
    return None if np.sum(counts, axis=0).min() >= fewest else "some of its blocks are missing"


def _read_strip(location: Location, epoch: str, strip: tuple[int, int]) -> tuple[int, Array]:
    """The checksum, and each band's number of values, in one row of blocks. Overviews are only decoded."""
    factor, top = strip
    with open_raster(location, epoch) as dataset:
        checksum = 0
        counts = np.zeros(dataset.count, np.int64)
        nodata = np.nan if dataset.nodata is None else dataset.nodata
        for window in _stored_blocks(dataset, factor, top):
            shape = [math.ceil((part.stop - part.start) / factor) for part in window]
            bounds = tuple((part.start, part.stop) for part in window)
            values = dataset.read(window=bounds, out_shape=(dataset.count, *shape))
            if factor == 1:
                checksum += checksum_of(values, nodata, window)
                counts += np.count_nonzero(_has_value(values, nodata), axis=(1, 2))
    return checksum, counts


def _stored_blocks(dataset: Any, factor: int, top: int) -> Iterator[Window]:
    """The windows of one row of blocks, without those that a sparse file leaves out."""
    side = BLOCK * factor
    has_our_blocks = factor == 1 and dataset.block_shapes[0] == (BLOCK, BLOCK)
    for column, left in enumerate(range(0, dataset.width, side)):
        item = f"BLOCK_SIZE_{column}_{top // side}"
        if not has_our_blocks or any(dataset.get_tag_item(item, "TIFF", bidx=band) for band in dataset.indexes):
            yield slice(top, min(top + side, dataset.height)), slice(left, min(left + side, dataset.width))


def _has_value(values: Array, nodata: float) -> Array:
    return ~np.isnan(values) if np.isnan(nodata) else values != nodata
