"""Interpolation over squares of pixels, by the polynomial through 5 × 5 equally spaced nodes, corners included."""

import functools

import numpy as np

from ppdist.core.functions.chebyshev import lagrange_weights
from ppdist.core.jit import Array, jit

NODES = 5  # along each side. The four halves of a square then share a quarter of their nodes with it.
SMALLEST = 8  # the side of the smallest square, in pixels, whose nodes are every second pixel
LARGEST = 256  # and of the largest; its 16 nodes of its own are already 1 in 4,096 pixels


@functools.cache
def weights(dtype: np.dtype) -> Array:
    """The nodes' weights as (nodes, 2 × LARGEST). Those at pixel i along a side of n pixels are in column n + i."""
    table = np.zeros((NODES, 2 * LARGEST), dtype)
    for side in 2 ** np.arange(SMALLEST.bit_length() - 1, LARGEST.bit_length()):
        table[:, side : 2 * side] = lagrange_weights(np.linspace(0, side, NODES), np.arange(side)).T
    return table


@jit
def expand(values: Array, numbers: Array, sides: Array, table: Array, rows: Array, columns: Array) -> Array:
    """Return (fields, pixels) values from those at the (nodes, fields) that were evaluated.

    `numbers` gives the node at each row and column. `sides` gives, for each smallest square, the side of the square
    that interpolates it, or 0 if its pixels are nodes themselves. `table` is from `weights`. Pixels that follow each
    other along a row share the interpolation down the columns.
    """
    fields = values.shape[1]
    out = np.empty((fields, len(rows)), values.dtype)
    line = np.empty((NODES, fields), values.dtype)
    start = 0
    while start < len(rows):
        row = rows[start]
        column = columns[start]
        side = sides[row // SMALLEST, column // SMALLEST]
        if not side:
            node = values[numbers[row, column]]
            for field in range(fields):
                out[field, start] = node[field]
            start += 1
            continue
        top = row - row % side
        left = column - column % side
        count = 1
        most = min(left + side - column, len(rows) - start)
        while count < most and rows[start + count] == row and columns[start + count] == column + count:
            count += 1
        spacing = side // (NODES - 1)
        for across in range(NODES):
            line[across] = 0
            for down in range(NODES):
                node = values[numbers[top + down * spacing, left + across * spacing]]
                weight = table[down, side + row - top]
                for field in range(fields):
                    line[across, field] += weight * node[field]
        first = np.uint64(side + column - left)  # unsigned indices need no wrapping, so the loop vectorises
        offset = np.uint64(start)
        for field in range(fields):
            v0, v1, v2, v3, v4 = line[0, field], line[1, field], line[2, field], line[3, field], line[4, field]
            for i in range(np.uint64(count)):
                k = first + i
                total = table[0, k] * v0 + table[1, k] * v1 + table[2, k] * v2
                out[field, offset + i] = total + table[3, k] * v3 + table[4, k] * v4
        start += count
    return out
