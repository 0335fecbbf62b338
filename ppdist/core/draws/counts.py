"""Binomial, Poisson and negative binomial counts, drawn by inverting their distribution functions.

A count is the quantile at a given standard normal score, so it depends only on its mean and on the site's noise. A
negative binomial count is a Poisson count whose rate has been multiplied by a gamma variable with mean 1.

The kernels treat a Poisson count as a binomial one with the same mean and a success probability of zero.
"""

import math

import numpy as np
from scipy.special import gammaincinv, ndtr

from ppdist.core.functions import elementary
from ppdist.core.jit import Array, jit, jit_reduction

# From this mean on, the Cornish-Fisher expansion gives the distribution function to 3e-4.
_LARGE_MEAN = 20.0
# The sequential search stops at this count, which is over 13 SDs above any mean that it serves.
_SEARCH_LIMIT = 4 * int(_LARGE_MEAN)
# The spacing of the normal scores in a table of gamma quantiles. It is a round number, at which linear interpolation
# gives the distribution function to 3e-4 for variances up to 8.
_SCORE_STEP = 0.05
# That table spans the scores within this distance of zero. Those of `noise` all lie within 4.4.
_SCORE_LIMIT = 6.5


@jit
def draw_counts(values: Array, trials: Array, scores: Array) -> None:
    """Overwrite (sites, draws) `values` with the counts that are their quantiles at the normal `scores`.

    With `trials` for each site, the values are probabilities and the counts are binomial. If `trials` is empty, the
    values are rates and the counts are Poisson.
    """
    draws = values.shape[1]
    binomial = len(trials) > 0
    mean = np.empty(draws)
    probability = np.zeros(draws)
    score = np.empty(draws)
    count = np.empty(draws)
    scratch = np.empty((4, draws))
    for i in range(len(values)):
        if binomial:  # count the rarer outcome
            for d in range(draws):
                probability[d] = min(values[i, d], 1 - values[i, d])
                mean[d] = trials[i] * probability[d]
                score[d] = -scores[i, d] if values[i, d] > 0.5 else scores[i, d]
        else:
            for d in range(draws):
                mean[d] = values[i, d]
                score[d] = scores[i, d]
        _sequential_search(mean, probability, score, count, scratch)
        _cornish_fisher(mean, probability, score, count)
        for d in range(draws):
            values[i, d] = trials[i] - count[d] if binomial and values[i, d] > 0.5 else count[d]


@jit
def _sequential_search(mean: Array, probability: Array, score: Array, count: Array, scratch: Array) -> None:
    """Fill `count` where the mean is small, by adding up the masses from zero until they reach Φ(score).

    With odds = p / (1 - p) and rate = mean / (1 - p), the masses are

        P(0) = exp(-rate log(1 + odds) / odds)        P(k + 1) = P(k) (rate - k odds) / (k + 1)

    All draws advance together, four counts at a time, so that the loops vectorise.
    """
    remaining, mass, rate, odds = scratch[0], scratch[1], scratch[2], scratch[3]
    for d in range(len(mean)):
        odds[d] = probability[d] / (1 - probability[d]) + 1e-100  # never zero, since P(0) divides by it
        rate[d] = mean[d] / (1 - probability[d])
    for d in range(len(mean)):
        mass[d] = elementary.exp(-rate[d] * elementary.log1p_unit(odds[d]) / odds[d])
    for d in range(len(mean)):
        level = elementary.normal_cdf(score[d]) - 1e-12  # so that the masses reach it in spite of rounding
        remaining[d] = level if mean[d] < _LARGE_MEAN else 0.0
        count[d] = 0.0
    for k in range(0, _SEARCH_LIMIT, 4):
        unfinished = 0
        reciprocals = (1 / (k + 1), 1 / (k + 2), 1 / (k + 3), 1 / (k + 4))
        for d in range(len(mean)):
            rest = remaining[d]
            term = mass[d]
            passed = 0.0
            for j in range(4):
                rest -= term
                term *= (rate[d] - (k + j) * odds[d]) * reciprocals[j]
                passed += 1.0 if rest > 0 else 0.0
            remaining[d] = rest
            mass[d] = term
            count[d] += passed
            unfinished += rest > 0
        if not unfinished:
            break


@jit
def _cornish_fisher(mean: Array, probability: Array, score: Array, count: Array) -> None:
    """Fill `count` where the mean is large, by the Cornish-Fisher expansion of a quantile in four cumulants.

    The expansion is of a continuous variable that rounds to the count, so its variance is less by 1/12 (Sheppard's
    correction). `skew` and `kurtosis` are the count's third and fourth cumulants, divided by its variance.
    """
    for d in range(len(mean)):
        z = score[d]
        p = probability[d]
        variance = max(mean[d], _LARGE_MEAN) * (1 - p)
        sd = math.sqrt(variance - 1 / 12)
        skew = 1 - 2 * p
        kurtosis = 1 - 6 * p * (1 - p)
        cubic = kurtosis * z * (z * z - 3) * (1 / 24) - skew * skew * z * (2 * z * z - 5) * (1 / 36)
        quantile = max(np.rint(mean[d] + sd * z + skew * (z * z - 1) * (1 / 6) + cubic / sd), 0.0)
        count[d] = count[d] if mean[d] < _LARGE_MEAN else quantile


def gamma_table(variances: Array) -> Array:
    """Tabulate the log quantiles of gamma variables with mean 1 and each draw's variance, as (draws, scores)."""
    levels = ndtr(np.arange(-_SCORE_LIMIT, _SCORE_LIMIT + _SCORE_STEP, _SCORE_STEP))
    scales = variances[:, None]
    quantiles = gammaincinv(1 / scales, levels) * scales
    return np.log(np.maximum(quantiles, 1e-30)).astype(np.float32)  # the floor keeps the log finite


@jit
def log_gammas(table: Array, scores: Array) -> None:
    """Overwrite (sites, draws) normal scores with log gamma variables, by linear interpolation in a `gamma_table`."""
    for i in range(scores.shape[0]):
        for d in range(scores.shape[1]):
            position = (scores[i, d] + _SCORE_LIMIT) * (1 / _SCORE_STEP)
            below = int(position)
            scores[i, d] = table[d, below] + (position - below) * (table[d, below + 1] - table[d, below])


@jit_reduction
def moments(values: Array, trials: Array, dispersion: Array) -> Array:
    """Return the mean and SD of each site's count, as (2, sites), by the law of total variance.

    `values` and `trials` are as for `draw_counts`. Given one draw, the variance is n p (1 - p) for n trials, and
    otherwise rate (1 + dispersion × rate), with a (1 or sites, draws) `dispersion`.
    """
    sites, draws = values.shape
    out = np.empty((2, sites))
    for i in range(sites):
        own_dispersion = dispersion[i % len(dispersion)]
        pivot = np.float64(values[i, 0])  # sums about one of the values do not cancel
        total = squares = bernoulli_variances = rate_variances = 0.0
        for d in range(draws):
            value = np.float64(values[i, d])
            total += value - pivot
            squares += (value - pivot) ** 2
            bernoulli_variances += value * (1 - value)
            rate_variances += value * (1 + own_dispersion[d] * value)
        size = trials[i] if len(trials) else 1.0
        within = trials[i] * bernoulli_variances if len(trials) else rate_variances
        out[0, i] = size * (pivot + total / draws)
        out[1, i] = math.sqrt(within / draws + size**2 * max(squares - total**2 / draws, 0.0) / (draws - 1))
    return out
