"""One of the `densities`, with a site's Gaussian noise integrated out:  ∫ p(y | μ + δ) N(δ; 0, v) dδ.

The integrand is analytic and about log-concave, so the trapezoid rule converges geometrically once its step resolves
both the peak and the density's own bends. Gauss-Hermite rules do not: a zero count under wide noise is a cliff beside
a long slope. The log of the result is good to about 1e-6. Loops run across sites, which vectorises them.

Throughout, `precision` is 1 / v, and `terms` is a (3, sites) array of values, slopes and curvatures.
"""

import math

import numpy as np

from ppdist.core.functions import elementary
from ppdist.core.jit import Array, jit
from ppdist.core.likelihoods import densities

# Sites in a batch, which all get as many nodes as the hardest of them needs. It is a round number that trades longer
# vector loops against those wasted nodes.
_BATCH = 192
_DEPTH = 15.0  # the nodes reach this far down the log integrand; exp(-15) is 3e-7, within the accuracy above
_LEAST_VARIANCE = 1e-10  # keeps the precision finite, and is too little to matter at that accuracy
_MOST_NODES = 4000  # a round number that bounds the time spent on absurd parameters
_MOST_ITERATIONS = 100  # a round number that does the same for the search for a mode
_START_LIMIT = 30.0  # that search starts within this distance of η = 0, so that exp(η) is moderate


@jit
def expand(density: int, mean: Array, variance: Array, data: Array, out: Array) -> None:
    """Fill the (3, sites) `out` with the log marginalised likelihood, and its slope and curvature in the mean μ.

    `variance` is each site's v. The other arguments are as for `densities.expand`.
    """
    for start in range(0, len(mean), _BATCH):
        batch = slice(start, start + _BATCH)
        precision = 1 / np.maximum(variance[batch], _LEAST_VARIANCE)
        out[:, batch] = _integrate(density, mean[batch], precision, np.ascontiguousarray(data[:, batch]))


@jit
def _integrate(density: int, mean: Array, precision: Array, data: Array) -> Array:
    """Return the terms of one batch. The derivatives are moments of δ and of the log density's slope g."""
    size = len(mean)
    terms = np.empty((3, size))
    value, slope = terms[0], terms[1]  # views, which each call of `densities.expand` refills
    mode = _find_mode(density, mean, precision, data, terms)
    top = value - 0.5 * precision * mode**2  # the log integrand there
    slope_at_mode = slope.copy()
    mode_curvature = precision + np.maximum(terms[2], 0.0)

    # From a guess at each end, one Newton step lands beyond the true end, because the log integrand is concave.
    ends = np.empty((2, size))
    for side, sign in enumerate((-1.0, 1.0)):
        guess = mode + sign * np.sqrt(2 * _DEPTH / mode_curvature)
        densities.expand(density, mean + guess, data, terms)
        beyond = guess - (value - 0.5 * precision * guess**2 - top + _DEPTH) / (slope - precision * guess)
        reach = np.where(sign * (slope - precision * guess) < 0, sign * (beyond - mode), np.inf)
        ends[side] = mode + sign * np.minimum(reach, np.sqrt(2 * _DEPTH / precision))
    span = ends[1] - ends[0]
    needed = (span * np.sqrt(mode_curvature + _longest_step(density, data) ** -2.0)).max()
    nodes = int(needed) + 2 if needed < _MOST_NODES else _MOST_NODES
    step = span / (nodes - 1)

    # Sums over the nodes, weighted by the integrand: of 1, the shift δ, the score g, and their product. Both δ and g
    # are measured from their values at the mode.
    mass = np.zeros(size)
    shift_sum = np.zeros(size)
    score_sum = np.zeros(size)
    product_sum = np.zeros(size)
    eta = np.empty(size)
    delta = ends[0]
    for _ in range(nodes):
        for i in range(size):
            eta[i] = mean[i] + delta[i]
        densities.expand(density, eta, data, terms)
        for i in range(size):
            value[i] = elementary.exp(value[i] - 0.5 * precision[i] * delta[i] * delta[i] - top[i])
        for i in range(size):
            mass[i] += value[i]
            shift_sum[i] += value[i] * (delta[i] - mode[i])
            delta[i] += step[i]
        for i in range(size):
            weighted = value[i] * (slope[i] - slope_at_mode[i])
            score_sum[i] += weighted
            product_sum[i] += weighted * (delta[i] - step[i] - mode[i])

    terms[0] = top + np.log(mass * step * np.sqrt(precision / (2 * math.pi)))
    # The slope is both E[g] and E[δ] / v. Each is exact where the other would cancel.
    # Beware that renaming these arrays can change the last bit of the slope, and so move seeded results.
    share = precision / mode_curvature
    terms[1] = share * (slope_at_mode + score_sum / mass) + (1 - share) * precision * (mode + shift_sum / mass)
    # The curvature is -Cov(g, δ) / v.
    terms[2] = np.maximum(precision * (score_sum * shift_sum / mass - product_sum) / mass, 0.0)
    return terms


@jit
def _find_mode(density: int, mean: Array, precision: Array, data: Array, terms: Array) -> Array:
    """Return δ within a tenth of the integrand's width of its mode, and leave the density's `terms` there.

    It takes Newton steps of a limited but growing length, and bisects when one would land near the bracket's ends.
    """
    size = len(mean)
    mode = np.minimum(np.maximum(mean, -_START_LIMIT), _START_LIMIT) - mean
    low = np.full(size, -np.inf)
    high = np.full(size, np.inf)
    for iteration in range(_MOST_ITERATIONS):
        densities.expand(density, mean + mode, data, terms)
        unsettled = 0
        for i in range(size):
            slope = terms[1, i] - precision[i] * mode[i]
            curvature = max(terms[2, i], 0.0) + precision[i]
            if slope * slope > 0.01 * curvature and iteration < _MOST_ITERATIONS - 1:
                unsettled += 1
                if slope > 0:
                    low[i] = mode[i]
                else:
                    high[i] = mode[i]
                step_limit = 2.0 * (1 + iteration) ** 2
                proposal = mode[i] + min(max(slope / curvature, -step_limit), step_limit)
                margin = 0.1 * (high[i] - low[i])
                accepted = low[i] + margin < proposal < high[i] - margin or abs(proposal - mode[i]) < margin
                mode[i] = proposal if accepted else (low[i] + high[i]) / 2
        if not unsettled:
            break
    return mode


@jit
def _longest_step(density: int, data: Array) -> Array:
    """Return the longest step in η that follows a density's bends. Many trials make a cliff of its edge.

    These are rules of thumb with round coefficients. The tests check the resulting integrals against fine grids.
    """
    if density == densities.LOGIT:
        return 0.6 + 0.6 / np.maximum(data[1], 1.0)
    if density == densities.PROBIT:
        return 1 / np.sqrt(1 + 4 * np.log(np.maximum(data[1], 1.0)))
    return np.full(data.shape[1], 0.9 if density == densities.INTERVAL else 0.6)
