"""Functions in float64 that vectorise inside a loop, which Numba's own do not."""

import math

import numpy as np
from scipy.special import erfcx

from ppdist.core.functions import polynomial
from ppdist.core.jit import Array, jit

_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(11, -1, -1))
_ATANH_SERIES = tuple(2 / (2 * power + 1) for power in range(13, -1, -1))
# Φ(-x) exp(x² / 2) / t is smooth in t = 4 / (4 + x), which is 1 at the centre and 0 at infinity.
_TAIL_SERIES = polynomial.interpolant(lambda s: erfcx((8 / (s + 1) - 4) / math.sqrt(2)) / (s + 1), 15)
_LN2 = math.log(2)
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits of a float64


@jit
def unchecked_exp(x: float) -> float:
    """exp(x) for |x| < 700, and garbage beyond."""
    shifted = _ROUNDER + x * (1 / _LN2)
    series = polynomial.evaluate(_EXP_SERIES, x - (shifted - _ROUNDER) * _LN2)
    return float(series * np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64))


@jit
def exp(x: float) -> float:
    """It levels off beyond ±200, so that products of two results neither overflow nor become subnormal."""
    x = -200.0 if x < -200.0 else x
    return unchecked_exp(200.0 if x > 200.0 else x)


@jit
def log1p_unit(x: float) -> float:
    """log(1 + x) for x in [0, 1]."""
    ratio = x / (2 + x)
    return float(ratio * polynomial.evaluate(_ATANH_SERIES, ratio * ratio))


@jit
def normal_cdf(x: float) -> float:
    """Φ(x), to ten digits also in the lower tail."""
    t = 4 / (4 + abs(x))
    tail = exp(-0.5 * x * x) * t * polynomial.evaluate(_TAIL_SERIES, 2 * t - 1)
    return float(tail if x < 0 else 1 - tail)


@jit
def apply_normal_cdf(values: Array) -> None:
    """To a flat array, in place. SciPy's takes ten times as long."""
    for i in range(len(values)):
        values[i] = max(normal_cdf(np.float64(values[i])), 1e-35)
