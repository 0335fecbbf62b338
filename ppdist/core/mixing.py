"""Combining the draws of several processes at a block of sites. Arrays are (..., sites, draws)."""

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
