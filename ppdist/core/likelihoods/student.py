"""The likelihood of Student's t, with a site's Gaussian noise integrated out.

A t variable with ν degrees of freedom is a normal one whose precision has a gamma factor λ, of shape and rate ν / 2.
Given λ, the two noises add up to one normal. So the integral is over log λ, where the trapezoid rule converges
geometrically. An integral over the noise itself would have two peaks at an outlier.
"""

import math

import numpy as np

from ppdist.core.functions import elementary
from ppdist.core.jit import Array, jit

_DEPTH = 16.0  # the nodes reach this far down the log integrand; exp(-16) is 1e-7
_MOST_NODES = 400  # a round number that bounds the time spent on absurd parameters


@jit
def expand(errors: Array, variance: Array, scale2: Array, freedom: Array, out: Array) -> None:
    """Fill the (3, sites) `out` with the log density of each error y - η, and its slope and curvature in η.

    `variance` is that of the Gaussian noise, and `scale2` the square of the t's scale. The curvature is negative at an
    outlier.
    """
    logs = np.empty(_MOST_NODES)
    precisions = np.empty(_MOST_NODES)
    for i in range(len(errors)):
        error = errors[i]
        shape = freedom[i] / 2
        width = math.sqrt(2 * _DEPTH / shape)
        at_outlier = math.log((freedom[i] + 1) / (freedom[i] + error * error / scale2[i]))
        low = min(at_outlier, 0.0) - width - _DEPTH / shape / 2
        high = math.log1p(width + (_DEPTH + 1) / shape)
        needed = (high - low) * math.sqrt(1.3 * shape + 2.5)  # a step of under an SD at the peak, and at most 0.55
        nodes = int(needed) + 2 if needed < _MOST_NODES - 2 else _MOST_NODES
        step = (high - low) / (nodes - 1)

        top = -math.inf
        for k in range(nodes):
            log_factor = low + k * step
            factor = elementary.exp(log_factor)
            precisions[k] = factor / (variance[i] * factor + scale2[i])
            logs[k] = shape * (log_factor - factor) - 0.5 * error * error * precisions[k]
        for k in range(nodes):
            top = max(top, logs[k])
        mass = first = second = 0.0
        for k in range(nodes):
            weight = elementary.exp(logs[k] - top) * math.sqrt(precisions[k])
            mass += weight
            first += weight * precisions[k]
            second += weight * precisions[k] * precisions[k]
        first /= mass
        constant = shape * math.log(shape) - math.lgamma(shape) - 0.5 * math.log(2 * math.pi)
        out[0, i] = top + math.log(mass * step) + constant
        out[1, i] = error * first
        out[2, i] = first - error * error * (second / mass - first * first)
