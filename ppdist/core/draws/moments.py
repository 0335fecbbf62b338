"""The mean, SD and quantiles of each site's draws, once those are sorted."""

import math

import numpy as np

from ppdist.core.jit import Array, jit, jit_reduction


@jit
def quantile_position(probability: float, count: int) -> tuple[int, float]:
    """Return the index of the sorted draw below a quantile, and the fraction of the way from it to the next.

    The k-th of n draws stands at probability (k - 1/2) / n (Hazen's rule), the middle of its stratum.
    """
    position = min(max(probability * count - 0.5, 0.0), count - 1.0)
    below = min(int(position), count - 2)
    return below, position - below


@jit_reduction
def summarise_sorted(draws: Array, probabilities: Array) -> Array:
    """Return the mean, SD and quantiles of each ascending row of (sites, draws), as (2 + quantiles, sites)."""
    sites, count = draws.shape
    out = np.empty((2 + len(probabilities), sites))
    for i in range(sites):
        pivot = draws[i, count // 2]  # sums about the median do not cancel
        total = squares = 0.0
        for draw in range(count):
            deviation = np.float64(draws[i, draw] - pivot)
            total += deviation
            squares += deviation * deviation
        out[0, i] = pivot + total / count
        out[1, i] = math.sqrt((squares - total * total / count) / (count - 1))
        for j in range(len(probabilities)):
            below, fraction = quantile_position(probabilities[j], count)
            out[2 + j, i] = draws[i, below] + fraction * (draws[i, below + 1] - draws[i, below])
    return out
