"""The exponential, the logarithm and the normal distribution function, in float64, as polynomials.

These vectorise inside a loop, which Numba's own functions do not.
"""

import math

import numpy as np
from scipy.special import erfcx

from ppdist.core.functions import polynomial
from ppdist.core.jit import Array, jit

# Taylor's series of exp(r) to degree 11. For |r| ≤ log(2) / 2, the first term left out is below 1e-14.
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(11, -1, -1))
# The series of 2 atanh(r) / r in r², to 14 terms. For r ≤ 1/3, the first term left out is below 1e-14.
_ATANH_SERIES = tuple(2 / (2 * power + 1) for power in range(13, -1, -1))
# Φ(-x) exp(x² / 2) / t is smooth in t = 4 / (4 + x), which is 1 at the centre and 0 at infinity. This interpolates it
# in s = 2 t - 1, with a degree that gives about ten digits.
_TAIL_SERIES = polynomial.interpolant(lambda s: erfcx((8 / (s + 1) - 4) / math.sqrt(2)) / (s + 1), 15)

_LN2 = math.log(2)
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits of a float64
_EXPONENT_LIMIT = 200.0  # a round number, at which products of two exponentials neither overflow nor are subnormal
_LEAST_PROBABILITY = 1e-35  # a round number that is still a normal float32


@jit
def unchecked_exp(x: float) -> float:
    """Return exp(x) for |x| < 700, and garbage beyond.

    It is 2ⁿ exp(x - n log 2) for the nearest integer n, and 2ⁿ is made by writing n into a float's exponent.
    """
    shifted = _ROUNDER + x * (1 / _LN2)
    series = polynomial.evaluate(_EXP_SERIES, x - (shifted - _ROUNDER) * _LN2)
    biased_exponent = np.float64(shifted).view(np.int64) + 1023
    return float(series * np.int64(biased_exponent << 52).view(np.float64))


@jit
def exp(x: float) -> float:
    """Return exp(x), with x clipped to ±200. NaN stays NaN."""
    x = -_EXPONENT_LIMIT if x < -_EXPONENT_LIMIT else x
    return unchecked_exp(_EXPONENT_LIMIT if x > _EXPONENT_LIMIT else x)


@jit
def log1p_unit(x: float) -> float:
    """Return log(1 + x) for x in [0, 1], as 2 atanh(x / (2 + x))."""
    ratio = x / (2 + x)
    return float(ratio * polynomial.evaluate(_ATANH_SERIES, ratio * ratio))


@jit
def normal_cdf(x: float) -> float:
    """Return Φ(x), to about ten digits also in the lower tail, down to x = -20 where `exp` levels off."""
    t = 4 / (4 + abs(x))
    tail = exp(-0.5 * x * x) * t * polynomial.evaluate(_TAIL_SERIES, 2 * t - 1)
    return float(tail if x < 0 else 1 - tail)


@jit
def apply_normal_cdf(values: Array) -> None:
    """Overwrite a flat array with Φ of its values, but never with zero. SciPy's `ndtr` takes ten times as long."""
    for i in range(len(values)):
        values[i] = max(normal_cdf(np.float64(values[i])), _LEAST_PROBABILITY)
