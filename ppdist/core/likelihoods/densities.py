"""Log densities of counts as functions of the linear predictor η, without the terms that are free of η.

For a count y, out of n trials where there are any:

    logit    y η - n log(1 + exp η)
    probit   y log Φ(η) + (n - y) log Φ(-η)
    Poisson  y η - exp η

Each is concave in η. Its *slope* is its first derivative, and its *curvature* is minus the second.
"""

import math

from ppdist.core.functions import elementary
from ppdist.core.jit import Array, jit

# The codes of the densities.
LOGIT = 0
PROBIT = 1
POISSON = 2

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_FAR_TAIL = -30  # a round number, safely above the -37 or so at which Φ underflows


@jit
def expand(density: int, eta: Array, counts: Array, trials: Array, out: Array) -> None:
    """Fill the (3, sites) `out` with the log density's value, slope and curvature. Poisson ignores `trials`."""
    if density == LOGIT:
        _logit(eta, counts, trials, out[0], out[1], out[2])
    elif density == PROBIT:
        _probit(eta, counts, trials, out[0], out[1], out[2])
    else:
        _poisson(eta, counts, out[0], out[1], out[2])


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
