"""Polynomial interpolation at Chebyshev nodes, on a line and over a square of pixels."""

import numpy as np

from ppdist.core.jit import Array, jit
from ppdist.core.linalg.padding import padded_rows

# Nodes along each side of a square. It is a round number that trades the cost of a pixel against the size of the
# squares that are smooth enough, and a constant so that the loops of `expand` unroll.
ORDER = 8


def nodes(low: float, high: float, count: int) -> Array:
    """Return `count` Chebyshev nodes of the first kind between `low` and `high`, in ascending order."""
    return low + (high - low) * (1 + np.polynomial.chebyshev.chebpts1(count)) / 2


def lagrange_weights(nodes: Array, points: Array) -> Array:
    """Return W of shape (points, nodes), such that W @ f(nodes) interpolates f at the points."""
    weights = np.ones((len(points), len(nodes)))
    for j, node in enumerate(nodes):
        for other in np.delete(nodes, j):
            weights[:, j] *= (points - other) / (node - other)
    return weights


@jit
def expand(values: Array, weights: Array, rows: Array, columns: Array, out: Array) -> None:
    """Interpolate (ORDER, ORDER, draws) `values` at a square's nodes to some of its pixels, into (pixels, draws) `out`.

        out[i] = Σ_ab weights[rows[i], a] weights[columns[i], b] values[b, a]

    `weights` holds the `lagrange_weights` of the pixels along one side. The sum over a is shared by consecutive pixels
    of one row.
    """
    line = padded_rows(ORDER, values.shape[2], values[0, 0, 0])
    for i in range(len(rows)):
        if i == 0 or rows[i] != rows[i - 1]:
            for b in range(ORDER):
                _combine(values[b], weights[rows[i]], line[b, : out.shape[1]])
        _combine(line, weights[columns[i]], out[i])


@jit
def _combine(vectors: Array, weights: Array, out: Array) -> None:
    """Fill `out` with the weighted sum of the ORDER rows of `vectors`."""
    for draw in range(len(out)):
        total = weights[0] * vectors[0, draw]
        for j in range(1, ORDER):
            total += weights[j] * vectors[j, draw]
        out[draw] = total
