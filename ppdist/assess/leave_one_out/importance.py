"""Pareto-smoothed importance sampling (PSIS), from draws given all plots to each plot's density given the others."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from ppdist.core.jit import Array

_HIGHEST_SHAPE = 0.7  # the Pareto k beyond which the estimate converges too slowly to be of use
# Pareto k describes the shape of the weights' tail and ignores its size, so it is often high by chance for weights
# that barely differ. Weights that leave this share of the draws effective need no smoothing, and are not judged by k.
_EVEN_SHARE = 0.8
# An estimate holds while its failed plots have no more at stake than a difference that would be put down to chance.
# That is a few units, or in a large fit a typical diff_se: the plots' own differences have an SD of about a quarter.
_NEGLIGIBLE_STAKE = 3.0
_TYPICAL_DIFFERENCE = 0.25
_UNKNOWN_STAKE = 2.0  # of a plot with no estimate at all: one such plot is tolerated in a small fit, and two are not


@dataclass(frozen=True)
class Estimate:
    """Each plot's log density given the other plots."""

    elpd: Array
    failed: Array  # whether importance sampling has failed at the plot
    # By how much the weights have lowered the plot's log density. If they have failed, the error is of that order.
    correction: Array

    @property
    def holds(self) -> bool:
        """Whether the failed plots together are too few and too mild to upset a ranking."""
        stake = np.abs(np.nan_to_num(self.correction[self.failed], nan=_UNKNOWN_STAKE)).sum()
        limit = max(_NEGLIGIBLE_STAKE, _TYPICAL_DIFFERENCE * math.sqrt(len(self.elpd)))
        return bool(stake <= limit and np.isfinite(self.elpd).all())


def smoothed_estimate(log_density: Array, log_influence: Array | None = None) -> Estimate:
    """From each plot's log density at each draw, as a (plots, draws) array.

    A draw is weighted by the inverse of the plot's influence, which is by default its density.
    """
    from arviz_stats.base import array_stats

    log_influence = log_density if log_influence is None else log_influence
    count = log_density.shape[1]
    failed = ~np.isfinite(log_density + log_influence).all(axis=1)
    log_weights = -log_influence - logsumexp(-log_influence, axis=1, keepdims=True)
    even = logsumexp(2 * log_weights, axis=1) <= -math.log(_EVEN_SHARE * count)
    uneven = ~(even | failed)
    if uneven.any():
        untied = log_influence[uneven] + np.linspace(0, 1e-9, count)  # ArviZ refuses a tail of equal weights
        log_weights[uneven], shapes = array_stats.psislw(untied)
        failed[uneven] = ~(shapes <= _HIGHEST_SHAPE)
    elpd = logsumexp(log_weights + log_density, axis=1)
    return Estimate(elpd, failed, logsumexp(log_density, axis=1, b=1 / count) - elpd)
