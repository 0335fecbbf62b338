"""The factor of a Tweedie density that is free of its mean, by the series of Dunn and Smyth (2005).

With a power p between 1 and 2, a Tweedie variable is the sum of a Poisson number of gamma variables. The series runs
over that number, and is summed outwards from its largest term.
"""

import math

import numpy as np

from ppdist.core.jit import Array, jit

_DEPTH = 25.0  # terms that are this far below the largest, in the log, are left out
# From this many gamma variables on, the saddlepoint approximation serves. Its error in the log is about 2e-5 there.
_MANY_TERMS = 5000.0


@jit
def log_factors(values: Array, dispersion: Array, power: Array) -> Array:
    """Return log a(y, φ, p) for each value, which is 0 for y = 0. All three arrays are flat."""
    out = np.zeros(len(values))
    for i in range(len(values)):
        if values[i] > 0:
            out[i] = _log_factor(values[i], dispersion[i], power[i])
    return out


@jit
def _log_factor(value: float, dispersion: float, power: float) -> float:
    log_value = math.log(value)
    peak = math.exp((2 - power) * log_value) / dispersion / (2 - power)
    if not peak < _MANY_TERMS:
        return peak / (power - 1) - 0.5 * (math.log(2 * math.pi * dispersion) + power * log_value)
    shape = (2 - power) / (power - 1)  # of each gamma variable
    slope = shape * (log_value - math.log(power - 1)) - (1 + shape) * math.log(dispersion) - math.log(2 - power)
    start = max(round(peak), 1)
    top = _log_term(start, slope, shape)
    total = 1.0
    for direction in (1, -1):
        count = start + direction
        while count >= 1:
            fall = _log_term(count, slope, shape) - top
            if not fall > -_DEPTH:
                break
            total += math.exp(fall)
            count += direction
    return top + math.log(total) - log_value


@jit
def _log_term(count: int, slope: float, shape: float) -> float:
    return count * slope - math.lgamma(count + 1.0) - math.lgamma(count * shape)
