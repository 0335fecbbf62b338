"""The solver's problem with a single unknown, for several candidates for its column. Moving a knot needs these."""

import math

import numpy as np

from ppdist.core.jit import Array, jit, jit_reduction

_BLOCK = 384  # plots at a time, so that their part of the candidates stays in the cache; a round number
# Logarithms are slow, so variances are multiplied together first: in this many vectorised products, of this many each.
_LANES = 32
_DEPTH = 8


@jit
def orthogonalise(columns: Array, weights: Array, basis: Array, lengths: Array) -> None:
    """Overwrite the (candidates, n) `columns` with (columns - weights @ basis) / lengths.

    BLAS is slow on so few candidates. The rows of the (m, n) basis are taken four at a time.
    """
    unrolled = len(basis) - len(basis) % 4
    for start in range(0, basis.shape[1], _BLOCK):
        part = slice(start, start + _BLOCK)
        for j in range(0, unrolled, 4):
            b0 = basis[j, part]
            b1 = basis[j + 1, part]
            b2 = basis[j + 2, part]
            b3 = basis[j + 3, part]
            for k in range(len(columns)):
                column = columns[k, part]
                w0 = weights[k, j]
                w1 = weights[k, j + 1]
                w2 = weights[k, j + 2]
                w3 = weights[k, j + 3]
                for i in range(len(column)):
                    column[i] = column[i] - w0 * b0[i] - w1 * b1[i] - w2 * b2[i] - w3 * b3[i]
        for k in range(len(columns)):
            column = columns[k, part]
            factor = 1 / lengths[k]
            for j in range(unrolled, len(basis)):
                for i in range(len(column)):
                    column[i] -= weights[k, j] * basis[j, start + i]
            for i in range(len(column)):
                column[i] *= factor


@jit
def add_outer(matrix: Array, left: Array, right: Array) -> None:
    """Add the outer product of two vectors to a matrix, in place."""
    for j in range(len(left)):
        row = matrix[j]
        weight = left[j]
        for i in range(len(right)):
            row[i] += weight * right[i]


@jit_reduction
def weigh_columns(columns: Array, response: Array, missed: Array, residual: float, nugget: float) -> Array:
    """Expand the log likelihood of x in y = e x + noise, with each row of `columns` in turn as e.

    The noise has the variance nugget + residual (missed - e²). Returns a (3, candidates) array: the log likelihood at
    x = 0 but for a constant, its slope, and minus its second derivative.
    """
    count = columns.shape[1]
    unit = nugget + residual  # keeps the products of variances from overflowing
    out = np.zeros((3, len(columns)))
    variances = np.ones(-(-count // (_LANES * _DEPTH)) * _LANES * _DEPTH)
    products = np.empty(_LANES)
    for k in range(len(columns)):
        column = columns[k]
        deviance = 0.0
        slope = 0.0
        precision = 0.0
        for i in range(count):
            variance = nugget + residual * max(missed[i] - column[i] * column[i], 0.0)
            weight = 1 / variance
            variances[i] = variance * (1 / unit)
            deviance += weight * response[i] * response[i]
            slope += weight * response[i] * column[i]
            precision += weight * column[i] * column[i]
        for start in range(0, len(variances), _LANES * _DEPTH):
            products[:] = 1.0
            for layer in range(_DEPTH):
                part = variances[start + layer * _LANES : start + (layer + 1) * _LANES]
                for lane in range(_LANES):
                    products[lane] *= part[lane]
            for lane in range(_LANES):
                deviance += math.log(products[lane])
        out[0, k] = -deviance / 2
        out[1, k] = slope
        out[2, k] = precision
    return out
