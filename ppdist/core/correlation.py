"""Correlations between knots and sites. Point sets have shape (axes, points), so that loops vectorise."""

import math

import numpy as np

from ppdist.core.elementary import unchecked_exp
from ppdist.core.jit import Array, jit

# Past this φ d, a correlation is zero: products of still smaller numbers are subnormal, and slow BLAS down many times.
_FAR = 60.0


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
            reach = phi * math.sqrt(squared[i])
            correlation = unchecked_exp(-reach)
            out[k, i] = 0.0 if reach > _FAR else correlation
