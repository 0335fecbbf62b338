"""Simulated designs on the unit square: those of Guhaniyogi's thesis (2012), and a community of species."""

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


def community(seed, species=30, factors=4, plots=2000, held=500):
    """The presence of species that share some processes, with one value in ten missing. Also plots to hold out."""
    rng = np.random.default_rng(seed)
    sites = rng.random((plots + held, 2))
    shared = np.vstack([surfaces(sites, phi, 1, rng) for phi in np.geomspace(4, 20, factors)])
    elev = surfaces(sites, 5, 1, rng)[0]
    wet = rng.standard_normal(len(sites))
    beta = rng.normal([-1, 0, 0], [1, 0.7, 0.4], (species, 3))
    linear = beta @ [np.ones(len(sites)), elev - elev.mean(), wet] + rng.normal(0, 0.7, (species, factors)) @ shared
    present = 1.0 * (rng.logistic(size=linear.shape) < linear)
    present[:, :plots][rng.random((species, plots)) < 0.1] = np.nan
    table = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "elev": elev - elev.mean(), "wet": wet})
    table = table.join(pd.DataFrame(present.T, columns=[f"s{j + 1}" for j in range(species)]))
    return table[:plots], table[plots:]
