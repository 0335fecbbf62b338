"""Counts as quantiles at given normal scores, so that they depend only on a pixel's noise and their mean."""

import math

import numpy as np
from scipy.special import gammaincinv, ndtr

from ppdist.core.functions import elementary
from ppdist.core.jit import Array, jit, jit_reduction

_LARGE = 20.0  # from this mean on, an expansion about the normal gives the distribution function to 3e-4
_SCORE_STEP, _SCORE_REACH = 0.05, 6.5


@jit
def draw_counts(values: Array, trials: Array, scores: Array) -> None:
    """Overwrite (sites, draws) probabilities with binomial counts; or with no `trials`, rates with Poisson counts."""
    draws, binomial = values.shape[1], len(trials) > 0
    mean, chance, score, count = np.empty(draws), np.zeros(draws), np.empty(draws), np.empty(draws)
    scratch = np.empty((4, draws))
    for i in range(len(values)):
        if binomial:  # count the rarer outcome
            for d in range(draws):
                chance[d] = min(values[i, d], 1 - values[i, d])
                mean[d], score[d] = trials[i] * chance[d], -scores[i, d] if values[i, d] > 0.5 else scores[i, d]
        else:
            for d in range(draws):
                mean[d], score[d] = values[i, d], scores[i, d]
        _search(mean, chance, score, count, scratch)
        _expand(mean, chance, score, count)
        for d in range(draws):
            values[i, d] = trials[i] - count[d] if binomial and values[i, d] > 0.5 else count[d]


@jit
def _search(mean: Array, chance: Array, score: Array, count: Array, scratch: Array) -> None:
    """Count up from zero, all draws in step. A Poisson count is a binomial one whose chance is zero."""
    left, mass, rise, odds = scratch[0], scratch[1], scratch[2], scratch[3]
    for d in range(len(mean)):
        odds[d], rise[d] = chance[d] / (1 - chance[d]) + 1e-100, mean[d] / (1 - chance[d])
    for d in range(len(mean)):
        mass[d] = elementary.exp(-rise[d] * elementary.log1p_unit(odds[d]) / odds[d])
    for d in range(len(mean)):
        level = elementary.normal_cdf(score[d]) - 1e-12  # so that rounding never leaves some of it over
        left[d], count[d] = level if mean[d] < _LARGE else 0.0, 0.0
    for k in range(0, 4 * int(_LARGE), 4):
        going, shares = 0, (1 / (k + 1), 1 / (k + 2), 1 / (k + 3), 1 / (k + 4))
        for d in range(len(mean)):
            rest, term, passed = left[d], mass[d], 0.0
            for j in range(4):
                rest -= term
                term *= (rise[d] - (k + j) * odds[d]) * shares[j]
                passed += 1.0 if rest > 0 else 0.0
            left[d], mass[d] = rest, term
            count[d] += passed
            going += rest > 0
        if not going:
            break


@jit
def _expand(mean: Array, chance: Array, score: Array, count: Array) -> None:
    """Cornish and Fisher's expansion, for a continuous variable that rounds to the count."""
    for d in range(len(mean)):
        z, p = score[d], chance[d]
        variance = max(mean[d], _LARGE) * (1 - p)
        sd, skew, kurtosis = math.sqrt(variance - 1 / 12), 1 - 2 * p, 1 - 6 * p * (1 - p)
        third = kurtosis * z * (z * z - 3) * (1 / 24) - skew * skew * z * (2 * z * z - 5) * (1 / 36)
        large = max(np.rint(mean[d] + sd * z + skew * (z * z - 1) * (1 / 6) + third / sd), 0.0)
        count[d] = count[d] if mean[d] < _LARGE else large


def gamma_table(variances: Array) -> Array:
    """(draws, scores): the log quantiles of gamma variables with mean 1."""
    levels, variances = ndtr(np.arange(-_SCORE_REACH, _SCORE_REACH + _SCORE_STEP, _SCORE_STEP)), variances[:, None]
    return np.log(np.maximum(gammaincinv(1 / variances, levels) * variances, 1e-30)).astype(np.float32)


@jit
def log_gammas(table: Array, scores: Array) -> None:
    """Overwrite (sites, draws) scores with the table's values there."""
    for i in range(scores.shape[0]):
        for d in range(scores.shape[1]):
            place = (scores[i, d] + _SCORE_REACH) * (1 / _SCORE_STEP)
            below = int(place)
            scores[i, d] = table[d, below] + (place - below) * (table[d, below + 1] - table[d, below])


@jit_reduction
def moments(values: Array, trials: Array, dispersion: Array) -> Array:
    """(2, sites): the mean and SD of the counts that `draw_counts` would give, by the law of total variance."""
    sites, draws = values.shape
    out = np.empty((2, sites))
    for i in range(sites):
        pivot = np.float64(values[i, 0])
        total = squares = plain = dispersed = 0.0
        for d in range(draws):
            value = np.float64(values[i, d])
            total += value - pivot
            squares += (value - pivot) ** 2
            plain += value * (1 - value)
            dispersed += value * (1 + dispersion[d] * value)
        size, within = (trials[i], trials[i] * plain) if len(trials) else (1.0, dispersed)
        out[0, i] = size * (pivot + total / draws)
        out[1, i] = math.sqrt(within / draws + size**2 * max(squares - total**2 / draws, 0.0) / (draws - 1))
    return out
