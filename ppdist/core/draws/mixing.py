"""Linear combinations of the draws of processes at a block of sites. Draws are on the last axis, so loops vectorise."""

import numpy as np

from ppdist.core.jit import Array, jit


@jit
def mix_lower(values: Array, lower: Array) -> None:
    """Multiply (k, sites, draws) `values`, in place, by each draw's lower triangular matrix.

    `lower` is (k, k, draws). Its diagonal is taken to be 1, and is not read.
    """
    for i in range(values.shape[1]):
        for row in range(len(values) - 1, 0, -1):  # from the last, so that each row reads only unchanged ones
            out = values[row, i]
            for column in range(row):
                weights = lower[row, column]
                source = values[column, i]
                for draw in range(len(out)):
                    out[draw] += weights[draw] * source[draw]


@jit
def mix_full(values: Array, matrices: Array) -> Array:
    """Multiply (k, sites, draws) `values` by each draw's matrix. `matrices` is (rows, k, draws)."""
    mixed = np.zeros((len(matrices), values.shape[1], values.shape[2]), values.dtype)
    for i in range(values.shape[1]):
        for row in range(len(matrices)):
            out = mixed[row, i]
            for column in range(len(values)):
                weights = matrices[row, column]
                source = values[column, i]
                for draw in range(len(out)):
                    out[draw] += weights[draw] * source[draw]
    return mixed


@jit
def add_scaled(out: Array, values: Array, factors: Array) -> None:
    """Add (sites, draws) `values` to `out`, each multiplied by its site's factor."""
    for i in range(len(out)):
        for draw in range(out.shape[1]):
            out[i, draw] += factors[i] * values[i, draw]


@jit
def add_kriged(out: Array, kriging: Array, weights: Array, members: Array, known: Array) -> None:
    """Add to (sites, draws) `out` the values that are kriged from each site's neighbours.

        out[i, d] += Σ_n weights[n, d] Σ_j kriging[n, i, j] known[members[i, j], d]

    `kriging` is (nodes, sites, neighbours): the kriging weights at a few values, or nodes, of the covariance
    parameters. Each draw interpolates between the nodes with its own `weights`, which are (nodes, draws). A row of
    `members` begins with the site's neighbours, as rows of the (rows, draws) `known` values.
    """
    neighbours = kriging.shape[2]
    total = np.empty(out.shape[1], out.dtype)
    for i in range(len(out)):
        for node in range(len(weights)):
            # Neighbours are added two at a time, so the sum starts from the last one if their number is odd.
            for draw in range(len(total)):
                total[draw] = neighbours % 2 * kriging[node, i, -1] * known[members[i, neighbours - 1], draw]
            for j in range(0, neighbours - 1, 2):
                a, b = kriging[node, i, j], kriging[node, i, j + 1]
                first, second = members[i, j], members[i, j + 1]
                for draw in range(len(total)):
                    total[draw] += a * known[first, draw] + b * known[second, draw]
            for draw in range(len(total)):
                out[i, draw] += weights[node, draw] * total[draw]


@jit
def mix_lower_by_draw(values: Array, lower: Array) -> None:
    """Do what `mix_lower` does, to (k, draws, sites) `values` with (draws, k, k) matrices."""
    for draw in range(values.shape[1]):
        for row in range(len(values) - 1, 0, -1):
            out = values[row, draw]
            for column in range(row):
                weight = lower[draw, row, column]
                source = values[column, draw]
                for i in range(len(out)):
                    out[i] += weight * source[i]
