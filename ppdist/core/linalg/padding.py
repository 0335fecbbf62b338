"""Scratch rows on which vector loops run fastest: they start on a cache line, and have no odd end."""

from typing import Any

import numpy as np

from ppdist.core.jit import Array, jit

_WIDTH, _LINE_BYTES = 64, 64


@jit
def padded_rows(count: int, length: int, value: Any) -> Array:
    """(count, at least `length`), filled with `value` and of its type."""
    width = -(-length // _WIDTH) * _WIDTH
    buffer = np.full(count * width + _LINE_BYTES, value)
    start = -np.int64(buffer.ctypes.data) % _LINE_BYTES // buffer.itemsize
    return buffer[start : start + count * width].reshape(count, width)
