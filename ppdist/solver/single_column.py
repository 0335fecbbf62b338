"""The solver's problem with a single unknown, for several candidates for its column."""

import math

import numpy as np

from ppdist.core.jit import Array, jit, jit_reduction

_BLOCK = 384
_LANES, _DEPTH = 32, 8  # variances are multiplied this many deep before a log is taken, which is the slow part


@jit
def orthogonalise(columns: Array, weights: Array, basis: Array, lengths: Array) -> None:
    """Overwrite `columns` with (columns - weights basis) / lengths. BLAS is slow on so few of them."""
    whole = len(basis) - len(basis) % 4
    for start in range(0, basis.shape[1], _BLOCK):
        part = slice(start, start + _BLOCK)
        for j in range(0, whole, 4):
            b0, b1, b2, b3 = basis[j, part], basis[j + 1, part], basis[j + 2, part], basis[j + 3, part]
            for k in range(len(columns)):
                own = columns[k, part]
                w0 = weights[k, j]
                w1 = weights[k, j + 1]
                w2 = weights[k, j + 2]
                w3 = weights[k, j + 3]
                for i in range(len(own)):
                    own[i] = own[i] - w0 * b0[i] - w1 * b1[i] - w2 * b2[i] - w3 * b3[i]
        for k in range(len(columns)):
            own, factor = columns[k, part], 1 / lengths[k]
            for j in range(whole, len(basis)):
                for i in range(len(own)):
                    own[i] -= weights[k, j] * basis[j, start + i]
            for i in range(len(own)):
                own[i] *= factor


@jit
def add_outer(matrix: Array, left: Array, right: Array) -> None:
    for j in range(len(left)):
        row, weight = matrix[j], left[j]
        for i in range(len(right)):
            row[i] += weight * right[i]


@jit_reduction
def weigh_columns(columns: Array, misfit: Array, missed: Array, residual: float, nugget: float) -> Array:
    """For y = e x + noise of variance nugget + residual (missed - e²), with each row of `columns` as e.

    Returns three rows: the log likelihood at x = 0 but for a constant, its slope, and minus its curvature.
    """
    count, unit = columns.shape[1], nugget + residual
    out, variances = np.zeros((3, len(columns))), np.ones(-(-count // (_LANES * _DEPTH)) * _LANES * _DEPTH)
    products = np.empty(_LANES)
    for k in range(len(columns)):
        column, squares, pull, precision = columns[k], 0.0, 0.0, 0.0
        for i in range(count):
            variance = nugget + residual * max(missed[i] - column[i] * column[i], 0.0)
            weight, variances[i] = 1 / variance, variance * (1 / unit)
            squares += weight * misfit[i] * misfit[i]
            pull += weight * misfit[i] * column[i]
            precision += weight * column[i] * column[i]
        for start in range(0, len(variances), _LANES * _DEPTH):
            products[:] = 1.0
            for layer in range(_DEPTH):
                part = variances[start + layer * _LANES : start + (layer + 1) * _LANES]
                for lane in range(_LANES):
                    products[lane] *= part[lane]
            for lane in range(_LANES):
                squares += math.log(products[lane])
        out[0, k], out[1, k], out[2, k] = -squares / 2, pull, precision
    return out
