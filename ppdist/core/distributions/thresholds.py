"""The quantiles of a noisy response, such as a count, whose linear predictor η is nearly normal.

If the response rises with η, then P(Y ≤ y | η) falls from 1 to 0, and is the probability that a random *threshold* T(y)
exceeds η. So P(Y ≤ y) = P(T(y) - η > 0): a convolution, which depends only on y and on η's share of the variance. It is
tabulated once, and each site then needs only a search in the table.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ppdist.core.distributions import cornish_fisher
from ppdist.core.distributions.near_normal import Levels, NearNormal
from ppdist.core.jit import Array, jit

# The table's axes. Their steps are round numbers, at which linear interpolation is good to about 0.002 SDs.
_SHARES = np.linspace(0, 1, 17)  # η's share of the variance of T - η
_SCORES = np.linspace(-5, 5, 81)  # the normal scores of the probabilities
_GRID = np.linspace(-12, 12, 481)  # of a threshold, in its SDs; that of a skewed one has a long tail


@dataclass(frozen=True)
class Thresholds:
    """The thresholds of some ascending values of the response."""

    centres: Array  # (values,): roughly the mean of each threshold
    variances: Array  # (values,): and roughly its variance
    table: Array  # (values, shares, scores): the quantiles of T - η, in SDs from the centre less η's mean

    @classmethod
    def of(cls, conditional_cdf: Callable[[Array], Array], centres: Array, variances: Array) -> "Thresholds":
        """`conditional_cdf` gives P(Y ≤ y | η) for a (values, any) array of η, whose rows belong to the values y."""
        below = 1 - conditional_cdf(centres[:, None] + np.sqrt(variances)[:, None] * _GRID)
        below[:, 0] = 0.0
        below[:, -1] = 1.0
        smoothed = (np.diff(below) @ _smoothing()).reshape(-1, len(_GRID))
        scores = np.maximum.accumulate(ndtri(smoothed.clip(1e-12, 1 - 1e-12)), axis=1)
        table = np.array([np.interp(_SCORES, row, _GRID) for row in scores])
        return cls(centres, variances, table.reshape(len(centres), len(_SHARES), len(_SCORES)))

    def positions(self, eta: NearNormal, levels: Levels) -> Array:
        """Where each quantile lies among the values, as (levels, sites) fractional indices. Beyond the last is inf."""
        mean, variance = eta.pooled(eta.moments())
        sd = np.sqrt(variance)
        positions = []
        for level, quantile in zip(levels, eta.quantiles(levels), strict=True):
            scores = np.full(len(mean), ndtri(level), float)
            excess = quantile - mean - scores * sd
            positions.append(_search(self.table, self.centres, self.variances, mean, variance, scores, excess))
        return np.array(positions)

    def probability_above(self, eta: NearNormal) -> Array:
        """The probability at each site that the response exceeds the first of the values."""
        mean, sd, a, b = eta.flat
        variance = np.square(sd, dtype=np.float64)
        total = variance + self.variances[0]
        shares = variance / total
        scores = _scores(self.table[0], shares, (mean - self.centres[0]) / np.sqrt(total))
        at_score = -scores[None].astype(mean.dtype)
        cornish_fisher.apply(at_score, np.zeros_like(mean), sd, a, b)
        corrected = mean + shares * (at_score[0] + scores * sd)
        return eta.probability_of_scores(_scores(self.table[0], shares, (corrected - self.centres[0]) / np.sqrt(total)))


@functools.cache
def _smoothing() -> Array:
    """The matrix from a threshold's masses between the grid's points to P(T - η ≤ x), for each share and point x."""
    middles = (_GRID[1:] + _GRID[:-1]) / 2
    sds = np.maximum(np.sqrt(_SHARES), 1e-3)[:, None]
    gaps = _GRID - np.sqrt(1 - _SHARES)[:, None] * middles[:, None, None]
    return np.asarray(ndtr(gaps / sds).reshape(len(middles), -1))


@jit
def _search(
    table: Array, centres: Array, variances: Array, mean: Array, variance: Array, scores: Array, excess: Array
) -> Array:
    """Find by bisection the first value whose P(Y ≤ y) reaches the level that has each site's normal score.

    `excess` is how far η's own quantile lies from that of a normal. It counts by η's share of the variance.
    """
    out = np.empty(len(mean))
    last_share = table.shape[1] - 1
    last_score = table.shape[2] - 1
    for i in range(len(mean)):
        place = min(max((-scores[i] - _SCORES[0]) / (_SCORES[1] - _SCORES[0]), 0.0), last_score)
        column = min(int(place), last_score - 1)
        across = place - column
        low = -1
        high = len(centres)
        low_margin = high_margin = 0.0
        while high - low > 1:
            k = (low + high) // 2
            total = variance[i] + variances[k]
            share = variance[i] / total if total < math.inf else 1.0
            below = min(int(share * last_share), last_share - 1)
            first = (1 - across) * table[k, below, column] + across * table[k, below, column + 1]
            second = (1 - across) * table[k, below + 1, column] + across * table[k, below + 1, column + 1]
            quantile = first + (share * last_share - below) * (second - first)
            margin = centres[k] + math.sqrt(total) * quantile - mean[i] - share * excess[i]
            if margin >= 0:
                high = k
                high_margin = margin
            else:
                low = k
                low_margin = margin
        if high == len(centres):
            out[i] = math.inf
        else:
            out[i] = 0.0 if low < 0 else low + low_margin / (low_margin - high_margin)
    return out


@jit
def _scores(table: Array, shares: Array, deviations: Array) -> Array:
    """Invert one value's (shares, scores) table at each site. Beyond the table's ends, the line goes on."""
    out = np.empty(len(shares))
    last_share = len(table) - 1
    step = _SCORES[1] - _SCORES[0]
    for i in range(len(shares)):
        position = shares[i] * last_share if shares[i] < 1 else last_share
        row = min(int(position), last_share - 1)
        fraction = position - row
        low = 0
        high = table.shape[1] - 1
        while high - low > 1:
            middle = (low + high) // 2
            if table[row, middle] + fraction * (table[row + 1, middle] - table[row, middle]) <= deviations[i]:
                low = middle
            else:
                high = middle
        start = table[row, low] + fraction * (table[row + 1, low] - table[row, low])
        end = table[row, high] + fraction * (table[row + 1, high] - table[row, high])
        out[i] = min(max(_SCORES[low] + step * (deviations[i] - start) / max(end - start, 1e-9), -40.0), 40.0)
    return out
