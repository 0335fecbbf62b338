"""Log densities as functions of the linear predictor η, without the terms that are free of η.

Each takes some rows of *data* with a value for every site. σ is the logistic function.

    logit      y, n                          y η - n log(1 + exp η)
    probit     y, n                          y log Φ(η) + (n - y) log Φ(-η)
    Poisson    y                             y η - exp η
    Tweedie    y / φ, 1 / φ, p               y exp((1 - p) η) / (1 - p) φ - exp((2 - p) η) / (2 - p) φ
    interval   l, h                          log σ(η - l) + log σ(h - η)
    beta       l, h, φ, log y, log(1 - y)    the same, and if φ > 0 the beta density of mean σ(η) and precision φ

The two truncated densities are the Poisson and the logit one, less the log probability of a count above zero.

A density's *slope* is its first derivative, and its *curvature* is minus the second. All are concave in η, except for
the beta and the truncated logit, which are nearly so.
"""

import math

from ppdist.core.functions import elementary
from ppdist.core.functions.gamma import log_gamma_terms
from ppdist.core.jit import Array, jit

# The codes of the densities.
LOGIT = 0
PROBIT = 1
POISSON = 2
TWEEDIE = 3
INTERVAL = 4
BETA = 5
TRUNCATED_POISSON = 6
TRUNCATED_LOGIT = 7

OPEN_END = 1e4  # stands for infinity as an end of an interval, where its term rounds to zero

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_FAR_TAIL = -30  # a round number, safely above the -37 or so at which Φ underflows


@jit
def expand(density: int, eta: Array, data: Array, out: Array) -> None:
    """Fill the (3, sites) `out` with the log density's value, slope and curvature. `data` is (rows, sites)."""
    value, slope, curvature = out[0], out[1], out[2]
    if density == LOGIT:
        _logit(eta, data[0], data[1], value, slope, curvature)
    elif density == PROBIT:
        _probit(eta, data[0], data[1], value, slope, curvature)
    elif density == POISSON:
        _poisson(eta, data[0], value, slope, curvature)
    elif density == TWEEDIE:
        _tweedie(eta, data[0], data[1], data[2], value, slope, curvature)
    elif density == INTERVAL:
        _interval(eta, data[0], data[1], value, slope, curvature)
    elif density == BETA:
        _interval(eta, data[0], data[1], value, slope, curvature)
        _add_beta(eta, data[2], data[3], data[4], out)
    elif density == TRUNCATED_POISSON:
        _truncated_poisson(eta, data[0], out)
    else:
        _truncated_logit(eta, data[0], data[1], out)


@jit
def _logit(eta: Array, counts: Array, trials: Array, value: Array, slope: Array, curvature: Array) -> None:
    for i in range(len(eta)):
        odds = elementary.exp(-abs(eta[i]))  # of the rarer outcome
        common = 1 / (1 + odds)  # the probability of the other outcome
        # The count of the rarer outcome, with the sign of its pull on η. In these terms nothing cancels.
        rare = counts[i] if eta[i] < 0 else counts[i] - trials[i]
        expected = trials[i] * odds * common
        value[i] = rare * eta[i] - trials[i] * elementary.log1p_unit(odds)
        slope[i] = rare - expected if eta[i] < 0 else rare + expected
        curvature[i] = expected * common


@jit
def _poisson(eta: Array, counts: Array, value: Array, slope: Array, curvature: Array) -> None:
    for i in range(len(eta)):
        rate = elementary.exp(eta[i])
        value[i] = counts[i] * eta[i] - rate
        slope[i] = counts[i] - rate
        curvature[i] = rate


@jit
def _probit(eta: Array, counts: Array, trials: Array, value: Array, slope: Array, curvature: Array) -> None:
    for i in range(len(eta)):
        value[i] = slope[i] = curvature[i] = 0.0
        for sign, count in ((1.0, counts[i]), (-1.0, trials[i] - counts[i])):  # the successes, then the failures
            if count > 0:
                log_cdf, inverse_mills = _log_normal_cdf(sign * eta[i])
                value[i] += count * log_cdf
                slope[i] += count * sign * inverse_mills
                curvature[i] += count * inverse_mills * (inverse_mills + sign * eta[i])


@jit
def _log_normal_cdf(x: float) -> tuple[float, float]:
    """Return log Φ(x) and its slope, the inverse Mills ratio φ(x) / Φ(x)."""
    log_density = -0.5 * x * x - _LOG_ROOT_2PI
    if x < _FAR_TAIL:  # Laplace's continued fraction
        inverse_mills = -x + 1 / (-x + 2 / (-x + 3 / (-x + 4 / -x)))
        return log_density - math.log(inverse_mills), inverse_mills
    tail = 0.5 * math.erfc(abs(x) / math.sqrt(2))
    if x < 0:
        return math.log(tail), math.exp(log_density) / tail
    return math.log1p(-tail), math.exp(log_density) / (1 - tail)


@jit
def _tweedie(
    eta: Array, scaled: Array, precision: Array, power: Array, value: Array, slope: Array, curvature: Array
) -> None:
    for i in range(len(eta)):
        falling = scaled[i] * elementary.exp((1 - power[i]) * eta[i])
        rising = precision[i] * elementary.exp((2 - power[i]) * eta[i])
        value[i] = -falling / (power[i] - 1) - rising / (2 - power[i])
        slope[i] = falling - rising
        curvature[i] = (power[i] - 1) * falling + (2 - power[i]) * rising


@jit
def _log_logistic(x: float) -> tuple[float, float, float]:
    """Return log σ(x), its slope σ(-x), and its curvature."""
    odds = elementary.exp(-abs(x))
    common = 1 / (1 + odds)
    return min(x, 0.0) - elementary.log1p_unit(odds), common if x < 0 else odds * common, odds * common * common


@jit
def _interval(eta: Array, low: Array, high: Array, value: Array, slope: Array, curvature: Array) -> None:
    for i in range(len(eta)):
        above = _log_logistic(eta[i] - low[i])
        below = _log_logistic(high[i] - eta[i])
        value[i] = above[0] + below[0]
        slope[i] = above[1] - below[1]
        curvature[i] = above[2] + below[2]


@jit
def _add_beta(eta: Array, precision: Array, log_share: Array, log_rest: Array, out: Array) -> None:
    for i in range(len(eta)):
        if precision[i] > 0:
            _, rest, variance = _log_logistic(eta[i])
            first = precision[i] * variance / rest
            second = precision[i] * rest
            of_first = log_gamma_terms(first)
            of_second = log_gamma_terms(second)
            rate = precision[i] * variance  # at which the first shape rises with η, and the second falls
            slope = rate * (log_share[i] - log_rest[i] - of_first[1] + of_second[1])
            out[0, i] += first * log_share[i] + second * log_rest[i] - of_first[0] - of_second[0]
            out[1, i] += slope
            out[2, i] += rate * rate * (of_first[2] + of_second[2]) + (1 - 2 * rest) * slope


@jit
def _truncated_poisson(eta: Array, counts: Array, out: Array) -> None:
    _poisson(eta, counts, out[0], out[1], out[2])
    for i in range(len(eta)):
        rate = out[2, i]
        _truncate(rate, rate, rate, out, i)


@jit
def _truncated_logit(eta: Array, counts: Array, trials: Array, out: Array) -> None:
    """The count is that of the successes before n - y failures, which is negative binomial."""
    _logit(eta, counts, trials, out[0], out[1], out[2])
    for i in range(len(eta)):
        log_failure, success, variance = _log_logistic(-eta[i])
        failures = trials[i] - counts[i]
        _truncate(-failures * log_failure, failures * success, failures * variance, out, i)


@jit
def _truncate(hazard: float, first: float, second: float, out: Array, site: int) -> None:
    """Subtract log(1 - exp(-h)) from a site's terms, given h, minus the log probability of 0, and its derivatives."""
    positive = -math.expm1(-hazard)
    slope = first * math.exp(-hazard) / positive
    out[0, site] -= math.log(positive)
    out[1, site] -= slope
    out[2, site] += slope * (second / first - first / positive)
