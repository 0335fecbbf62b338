"""The mean and the variance of an increasing function of a nearly normal variable, by Gauss-Legendre quadrature."""

import functools
import math
from collections.abc import Callable

import numpy as np

from ppdist.core.distributions import cornish_fisher
from ppdist.core.distributions.near_normal import Moments, NearNormal
from ppdist.core.functions.elementary import apply_normal_cdf
from ppdist.core.jit import Array

_REACH = 4.6  # the interval runs this many SDs beyond where the integrand peaks, which leaves out 2e-6 of a normal
_LARGEST_SHIFT = 12.0  # of that peak from the mean, in SDs. The density there is near the least that float32 holds.
# The numbers of nodes, and the SD up to which each serves, in widths of the function's bend. The limits were found by
# trial, to keep the logistic's mean and SD within 0.001 of its SD.
_NODE_COUNTS = (16, 32, 64, 128)
_WIDEST_SDS = (1.0, 2.2, 6.0)
_BATCH_VALUES = 65_536  # nodes × sites at a time, to stay in the processor's cache


def bent_moments(function: Callable[[Array], object], width: float, eta: NearNormal) -> Moments:
    """Each component's moments of a smooth function that bends over about this `width` at zero, as the logistic does.

    The function works in place. Towards its bend it may grow as fast as exp(η / width), which moves the peak of the
    integrand.
    """
    mean, sd, *_ = eta.flat
    spread = sd / width
    largest = np.minimum(2 * spread, _LARGEST_SHIFT)
    peak = np.clip(-mean / np.maximum(sd, 1e-30), -largest, largest)
    low = np.minimum(peak, 0) - _REACH
    high = np.maximum(peak, 0) + _REACH
    return _moments(function, eta, low, high, np.searchsorted(_WIDEST_SDS, spread))


def kinked_moments(function: Callable[[Array], object], eta: NearNormal, degree: float = 2.0) -> Moments:
    """Each component's moments of a function that is constant up to zero, and grows as this power from there on."""
    kink = np.clip(cornish_fisher.scores_of(0.0, *eta.flat), -_REACH, _LARGEST_SHIFT)
    beyond_square = max(math.sqrt(2 * degree) - 2, 0)  # by which a higher power moves the peak of the integrand
    high = np.maximum(kink, 0) + _REACH + 0.5 + beyond_square
    return _moments(function, eta, kink, high, np.full(len(kink), int(degree != 2)))


def growing_moments(function: Callable[[Array], object], eta: NearNormal) -> Moments:
    """Each component's moments of a smooth function that levels off below, and grows as fast as exp(η) above."""
    _, sd, *_ = eta.flat
    high = np.minimum(2 * sd, _LARGEST_SHIFT) + _REACH
    return _moments(function, eta, np.full_like(high, -_REACH), high, np.searchsorted(_WIDEST_SDS, 2 * sd))


def _moments(function: Callable[[Array], object], eta: NearNormal, low: Array, high: Array, rules: Array) -> Moments:
    """Integrate between these normal scores, with the number of nodes that each entry's rule selects."""
    moments = np.empty((2, len(low)), eta.mean.dtype)
    arrays = low, high, *eta.flat
    for rule, count in enumerate(_NODE_COUNTS):
        members = np.flatnonzero(rules == rule)
        step = _BATCH_VALUES // count
        for start in range(0, len(members), step):
            batch = members[start : start + step]
            moments[:, batch] = _integrate(function, count, *(values[batch] for values in arrays))
    return moments[0].reshape(eta.mean.shape), moments[1].reshape(eta.mean.shape)


def _integrate(function: Callable[[Array], object], count: int, low: Array, high: Array, *shape: Array) -> Moments:
    """All the mass below the interval is put at its lower end."""
    fractions, shares = _rule(count, low.dtype)
    length = high - low
    values = fractions * length
    values += low
    weights = np.square(values)
    weights *= -0.5
    np.exp(weights, out=weights)
    weights *= shares
    weights *= length
    weights[0] = low
    apply_normal_cdf(weights[0])
    cornish_fisher.apply(values, *shape)
    function(values)
    total = weights.sum(axis=0)
    mean = np.einsum("kn,kn->n", weights, values) / total
    values -= mean
    return mean, np.einsum("kn,kn->n", weights, np.square(values, out=values)) / total


@functools.cache
def _rule(count: int, dtype: np.dtype) -> tuple[Array, Array]:
    """Columns of nodes on [0, 1] and of their weights over √(2π), each after a first entry for the lower end."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    fractions = np.append(0.0, (nodes + 1) / 2)
    shares = np.append(0.0, weights / 2 / math.sqrt(2 * math.pi))
    return fractions.astype(dtype)[:, None], shares.astype(dtype)[:, None]
