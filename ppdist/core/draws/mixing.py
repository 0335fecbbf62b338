"""Combining the draws of several processes at a block of sites. Arrays are (..., sites, draws)."""

import numpy as np

from ppdist.core.jit import Array, jit


@jit
def mix_lower(values: Array, lower: Array) -> None:
    """Multiply, in place, by each draw's lower triangular matrix with a unit diagonal: (k, k, draws)."""
    for i in range(values.shape[1]):
        for row in range(len(values) - 1, 0, -1):
            out = values[row, i]
            for column in range(row):
                weights, source = lower[row, column], values[column, i]
                for draw in range(len(out)):
                    out[draw] += weights[draw] * source[draw]


@jit
def add_scaled(out: Array, values: Array, factors: Array) -> None:
    """Add `values`, times each site's factor."""
    for i in range(len(out)):
        for draw in range(out.shape[1]):
            out[i, draw] += factors[i] * values[i, draw]


@jit
def add_kriged(out: Array, kriging: Array, weights: Array, members: Array, known: Array) -> None:
    """Add the (rows, draws) `known` values at each site's members, times (nodes, sites, members) kriging weights that
    each draw takes its own (nodes, draws) combination of."""
    given, total = kriging.shape[2], np.empty(out.shape[1], out.dtype)
    for i in range(len(out)):
        for node in range(len(weights)):
            for draw in range(len(total)):
                total[draw] = given % 2 * kriging[node, i, -1] * known[members[i, given - 1], draw]
            for j in range(0, given - 1, 2):
                a, b, first, second = kriging[node, i, j], kriging[node, i, j + 1], members[i, j], members[i, j + 1]
                for draw in range(len(total)):
                    total[draw] += a * known[first, draw] + b * known[second, draw]
            for draw in range(len(total)):
                out[i, draw] += weights[node, draw] * total[draw]
