"""Correlations between knots and sites. Point sets have shape (axes, points), so that loops vectorise."""

import math

import numpy as np

from ppdist.core import polynomial
from ppdist.core.jit import Array, jit

_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(11, -1, -1))
_LN2 = math.log(2)
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits of a float64
_FAR = 60.0


@jit
def _exp_negative(x: float) -> float:
    """exp(-x) for x ≥ 0.

    It is zero past `_FAR`: products of still smaller numbers are subnormal, and slow BLAS down many times.
    """
    shifted = _ROUNDER - x * (1 / _LN2)
    remainder = -x - (shifted - _ROUNDER) * _LN2
    series = polynomial.evaluate(_EXP_SERIES, remainder)
    power_of_two = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return 0.0 if x > _FAR else float(series * power_of_two)


@jit
def exponential(knots: Array, sites: Array, phi: float, out: Array) -> None:
    """out[k, i] = exp(-φ |knot k - site i|), in float64 whatever the precision of `out`."""
    count = sites.shape[1]
    squared = np.empty(count)
    for k in range(knots.shape[1]):
        squared[:] = 0.0
        for axis in range(sites.shape[0]):
            position = knots[axis, k]
            for i in range(count):
                squared[i] += (sites[axis, i] - position) ** 2
        for i in range(count):
            out[k, i] = _exp_negative(phi * math.sqrt(squared[i]))
