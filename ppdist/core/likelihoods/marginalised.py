"""A count's density with a site's own Gaussian noise integrated out:  ∫ p(y | μ + δ) N(δ; 0, v) dδ.

The integrand is log-concave and analytic, so the trapezoid rule converges geometrically once its step resolves both
the peak and the density's own bends. Gauss-Hermite rules do not: a zero count under wide noise is a cliff beside a
long slope. The log of the result is good to about 1e-6. Loops run across sites, which vectorises them.
"""

import math

import numpy as np

from ppdist.core.functions import elementary
from ppdist.core.jit import Array, jit
from ppdist.core.likelihoods import densities

_SITES = 192  # at a time
_DEPTH = 15.0  # the nodes reach this far down the log integrand
_LEAST_VARIANCE = 1e-10
_MOST_NODES = 4000


@jit
def expand(density: int, mean: Array, variance: Array, counts: Array, trials: Array, out: Array) -> None:
    """As `densities.expand`, for the integral as a function of μ."""
    for start in range(0, len(mean), _SITES):
        part = slice(start, start + _SITES)
        precision = 1 / np.maximum(variance[part], _LEAST_VARIANCE)
        out[:, part] = _integrate(density, mean[part], precision, counts[part], trials[part])


@jit
def _integrate(density: int, mean: Array, precision: Array, counts: Array, trials: Array) -> Array:
    size = len(mean)
    terms, eta = np.empty((3, size)), np.empty(size)
    value, slope = terms[0], terms[1]
    peak = _peak(density, mean, precision, counts, trials, terms)
    top, top_slope = value - 0.5 * precision * peak**2, slope.copy()
    sharpness = precision + terms[2]

    # From a guess at each end, one Newton step lands beyond the true end, because the log integrand is concave.
    ends = np.empty((2, size))
    for side, sign in enumerate((-1.0, 1.0)):
        guess = peak + sign * np.sqrt(2 * _DEPTH / sharpness)
        densities.expand(density, mean + guess, counts, trials, terms)
        beyond = guess - (value - 0.5 * precision * guess**2 - top + _DEPTH) / (slope - precision * guess)
        ends[side] = peak + sign * np.minimum(sign * (beyond - peak), np.sqrt(2 * _DEPTH / precision))
    span = ends[1] - ends[0]
    needed = (span * np.sqrt(sharpness + _bends(density, trials) ** -2.0)).max()
    nodes = int(needed) + 2 if needed < _MOST_NODES else _MOST_NODES
    step = span / (nodes - 1)

    mass, shift, pull, product, offset = np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(size), ends[0]
    for _ in range(nodes):
        for i in range(size):
            eta[i] = mean[i] + offset[i]
        densities.expand(density, eta, counts, trials, terms)
        for i in range(size):
            value[i] = elementary.exp(value[i] - 0.5 * precision[i] * offset[i] * offset[i] - top[i])
        for i in range(size):
            mass[i] += value[i]
            shift[i] += value[i] * (offset[i] - peak[i])
            offset[i] += step[i]
        for i in range(size):
            weighted = value[i] * (slope[i] - top_slope[i])
            pull[i] += weighted
            product[i] += weighted * (offset[i] - step[i] - peak[i])
    terms[0] = top + np.log(mass * step * np.sqrt(precision / (2 * math.pi)))
    # The slope is both E[g] and E[δ] / v, for the density's slope g. Each is exact where the other would cancel.
    share = precision / sharpness
    terms[1] = share * (top_slope + pull / mass) + (1 - share) * precision * (peak + shift / mass)
    terms[2] = np.maximum(precision * (pull * shift / mass - product) / mass, 0.0)  # -Cov(g, δ) / v
    return terms


@jit
def _peak(density: int, mean: Array, precision: Array, counts: Array, trials: Array, terms: Array) -> Array:
    """δ within a tenth of the integrand's width of its peak, by bracketed Newton steps. Leaves `terms` there."""
    size = len(mean)
    peak = np.minimum(np.maximum(mean, -30.0), 30.0) - mean
    low, high = np.full(size, -np.inf), np.full(size, np.inf)
    for iteration in range(100):
        densities.expand(density, mean + peak, counts, trials, terms)
        unsettled = 0
        for i in range(size):
            rise, sharpness = terms[1, i] - precision[i] * peak[i], terms[2, i] + precision[i]
            if rise * rise > 0.01 * sharpness and iteration < 99:
                unsettled += 1
                low[i], high[i] = (peak[i], high[i]) if rise > 0 else (low[i], peak[i])
                farthest = 2.0 * (1 + iteration) ** 2
                moved = peak[i] + min(max(rise / sharpness, -farthest), farthest)
                margin = 0.1 * (high[i] - low[i])
                inside = low[i] + margin < moved < high[i] - margin or abs(moved - peak[i]) < margin
                peak[i] = moved if inside else (low[i] + high[i]) / 2
        if not unsettled:
            break
    return peak


@jit
def _bends(density: int, trials: Array) -> Array:
    """The longest step in η that follows a density's bends. Many trials make a cliff of its edge."""
    if density == densities.LOGIT:
        return 0.6 + 0.6 / np.maximum(trials, 1.0)
    if density == densities.PROBIT:
        return 1 / np.sqrt(1 + 4 * np.log(np.maximum(trials, 1.0)))
    return np.full(len(trials), 0.6)
