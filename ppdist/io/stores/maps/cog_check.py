"""Reading a GeoTIFF back, to tell whether it holds the whole map."""

import math
import uuid
import zlib
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.io.files.location import Location
from ppdist.io.files.retries import RefusedError
from ppdist.io.rasters.grid import Tiling, Window
from ppdist.io.rasters.readers.gdal import open_raster
from ppdist.io.stores.integrity import damaged, in_threads

# The side of a TIFF block in pixels, which is the default of GDAL's COG driver. Checksums depend on it.
BLOCK = 512
# The TIFF tag that holds the checksum of the pixels, as a decimal number.
CHECKSUM_TAG = "ppdist_checksum"


class _Strip(NamedTuple):
    """One row of blocks, in the full-resolution image or in an overview."""

    factor: int  # by how much the overview is coarser; 1 for the full resolution
    top: int  # the strip's first row, in full-resolution pixels


def checksum_of(values: Array, nodata: float, window: Window) -> int:
    """The part of a file's checksum that comes from a window of whole blocks, with values (bands, rows, columns).

    It is a sum of the CRC-32s of the blocks that hold any value, so the order in which they come does not matter.
    Each CRC also covers the block's band and position.
    """
    _, height, width = values.shape
    total = 0
    for rows, columns in Tiling(height, width, BLOCK):
        top = window[0].start + rows.start
        left = window[1].start + columns.start
        for band, block in enumerate(values[:, rows, columns]):
            has_value = _has_value(block, nodata)
            if has_value.any():
                position_crc = zlib.crc32(f"{band} {top} {left}".encode())
                # NaNs can differ in their bits, and machines in their byte order.
                canonical = np.where(has_value, block, nodata).astype(block.dtype.newbyteorder("<"))
                total += zlib.crc32(np.ascontiguousarray(canonical).data, position_crc)
    return total


def require_whole_cog(location: Location, attributes: Mapping[str, Any]) -> None:
    """Read all of a GeoTIFF that ppdist wrote with these attributes, and raise if it is damaged."""
    fault = fault_of(location, attributes)
    if fault is not None:
        raise damaged(location, fault)


def fault_of(location: Location, attributes: Mapping[str, Any]) -> str | None:
    """A clause that says what is wrong with a GeoTIFF that has these attributes, or None if it is whole."""
    epoch = uuid.uuid4().hex  # nothing that was cached of an earlier file at this location may be used
    try:
        with open_raster(location, epoch) as dataset:
            shape = dataset.shape
            stored_checksum = dataset.tags().get(CHECKSUM_TAG)
            factors = [1, *dataset.overviews(1)]
        strips = [_Strip(factor, top) for factor in factors for top in range(0, shape[0], BLOCK * factor)]
        readings = in_threads(partial(_read_strip, location, epoch), strips)
        checksums, value_counts = zip(*readings, strict=True)
    except RefusedError:
        raise
    except InputError:
        return "it is cut short, or some of its blocks are corrupt"
    written_shape = tuple(stop - start for start, stop in attributes["inputs"]["bounds"])
    if shape != written_shape:
        return None  # another program has cropped or resampled it, and kept the tags
    if stored_checksum is not None:
        return None if str(sum(checksums)) == stored_checksum else "its pixels are not those that were written"
    return "some of its blocks are missing" if _lacks_values(np.sum(value_counts, axis=0), attributes) else None


def _lacks_values(values_by_band: Array, attributes: Mapping[str, Any]) -> bool:
    """Whether a band has fewer values than the attributes promise. This is the check for a file without a checksum."""
    times, is_change = attributes["inputs"]["times"]
    if len(times) > 1 and not is_change:  # each time may have other pixels, and only the most were counted
        return False
    fewest = attributes["mapped_pixels"] - attributes["underived_pixels"] * max(len(attributes["derived"]), 1)
    return bool(values_by_band.min() < fewest)


def _read_strip(location: Location, epoch: str, strip: _Strip) -> tuple[int, Array]:
    """A strip's part of the checksum, and its number of values in each band. An overview is decoded, and adds none."""
    with open_raster(location, epoch) as dataset:
        checksum = 0
        value_counts = np.zeros(dataset.count, np.int64)
        nodata = np.nan if dataset.nodata is None else dataset.nodata
        for window in _stored_blocks(dataset, strip):
            height, width = (math.ceil((span.stop - span.start) / strip.factor) for span in window)
            bounds = tuple((span.start, span.stop) for span in window)
            values = dataset.read(window=bounds, out_shape=(dataset.count, height, width))
            if strip.factor == 1:
                checksum += checksum_of(values, nodata, window)
                value_counts += np.count_nonzero(_has_value(values, nodata), axis=(1, 2))
    return checksum, value_counts


def _stored_blocks(dataset: Any, strip: _Strip) -> Iterator[Window]:
    """The windows of a strip's blocks, in full-resolution pixels, without those that a sparse file leaves out."""
    side = BLOCK * strip.factor
    rows = slice(strip.top, min(strip.top + side, dataset.height))
    can_skip_blocks = strip.factor == 1 and dataset.block_shapes[0] == (BLOCK, BLOCK)
    for block_column, left in enumerate(range(0, dataset.width, side)):
        if not can_skip_blocks or _is_stored(dataset, strip.top // side, block_column):
            yield rows, slice(left, min(left + side, dataset.width))


def _is_stored(dataset: Any, block_row: int, block_column: int) -> bool:
    """Whether the file has any bytes for a full-resolution block, in any band."""
    item = f"BLOCK_SIZE_{block_column}_{block_row}"
    return any(dataset.get_tag_item(item, "TIFF", bidx=band) for band in dataset.indexes)


def _has_value(values: Array, nodata: float) -> Array:
    return ~np.isnan(values) if np.isnan(nodata) else values != nodata
