"""Scratch rows on which vector loops run fastest: they start on a cache line, and hold whole vectors."""

from typing import Any

import numpy as np

from ppdist.core.jit import Array, jit

CACHE_LINE_BYTES = 64
_ROW_MULTIPLE = 64  # entries; four of the widest vectors of float32, so an unrolled loop has no remainder


@jit
def padded_rows(count: int, length: int, value: Any) -> Array:
    """Return an array of shape (count, at least `length`) that is filled with `value`, and has its type."""
    width = -(-length // _ROW_MULTIPLE) * _ROW_MULTIPLE  # rounded up
    buffer = np.full(count * width + CACHE_LINE_BYTES, value)
    start = -np.int64(buffer.ctypes.data) % CACHE_LINE_BYTES // buffer.itemsize
    return buffer[start : start + count * width].reshape(count, width)
