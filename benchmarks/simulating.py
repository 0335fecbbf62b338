"""The simulated designs of Guhaniyogi's thesis (2012), on the unit square."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist


def surfaces(sites, phi, count, rng):
    """Independent exponential processes of unit variance: (count, sites)."""
    return rng.standard_normal((count, len(sites))) @ np.linalg.cholesky(np.exp(-phi * cdist(sites, sites))).T


def short_range(seed):
    """Section 2.3.1: 5,000 plots, and 500 to hold out."""
    rng = np.random.default_rng(seed)
    sites = rng.random((5500, 2))
    values = 1 + 5**0.5 * surfaces(sites, 30, 1, rng)[0] + rng.standard_normal(len(sites))
    table = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "z": values})
    return table[:5000], table[5000:]


def changing_correlation(seed, side):
    """Section 3.6.1: 500 plots, and the true correlation at the centres of side² pixels, from the north-west."""
    rng, centres = np.random.default_rng(seed), (np.arange(side) + 0.5) / side
    sites = np.vstack([rng.random((500, 2)), np.column_stack([np.tile(centres, side), np.repeat(centres[::-1], side)])])
    entries = surfaces(sites, 4, 3, rng)
    first, second = surfaces(sites, 6, 2, rng)
    covariate = rng.normal(size=len(sites))
    a11 = np.exp(entries[0])
    a21 = 5**0.5 * entries[1]
    a22 = np.exp(entries[2])
    noise = rng.normal(0, 0.5**0.5, (2, len(sites)))
    outcomes = {
        "a": 1 + covariate + a11 * first + noise[0],
        "b": 1 + 5 * covariate + a21 * first + a22 * second + noise[1],
    }
    plots = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "c": covariate, **outcomes})[:500]
    return plots, (a21 / np.hypot(a21, a22))[500:].reshape(side, side)
