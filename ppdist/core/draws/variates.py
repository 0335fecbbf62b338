"""Gamma variables of any shape, as a function of the seed, the site and the draw alone.

They serve where the shape differs from site to site, so that no table of quantiles can. Unlike `noise`, they are not
stratified over a site's draws.
"""

import math
from typing import Any

import numpy as np

from ppdist.core.draws.noise import scramble
from ppdist.core.jit import Array, jit

_u64 = np.uint64
_INCREMENT = _u64(0x9E3779B97F4A7C15)  # of the SplitMix64 generator


@jit
def log_gammas(shapes: Array, sites: Array, stream: Any) -> Array:
    """Return the logs of gamma variables with these (sites, draws) shapes and the rate 1. A shape of 0 gives -inf.

    `sites` and `stream` are as for `noise.add_noise`.
    """
    out = np.empty(shapes.shape)
    for i in range(len(shapes)):
        key = scramble(scramble(sites[i]) + stream)
        for draw in range(shapes.shape[1]):
            shape = np.float64(shapes[i, draw])
            if 0 < shape < math.inf:
                out[i, draw] = _log_gamma(shape, scramble(key + _u64(draw)))
            else:
                out[i, draw] = math.log(shape) if shape else -math.inf
    return out


@jit
def _uniform(state: Any) -> tuple[float, Any]:
    """Return a number strictly between 0 and 1, and the generator's next state."""
    state += _INCREMENT
    return (np.float64(scramble(state) >> _u64(12)) + 0.5) * 2.0**-52, state


@jit
def _log_gamma(shape: float, state: Any) -> float:
    """Draw by the method of Marsaglia and Tsang (2000), with a shape below 1 raised by 1 and then scaled back."""
    shrinkage = 0.0
    if shape < 1:
        uniform, state = _uniform(state)
        shrinkage = math.log(uniform) / shape
        shape += 1
    centre = shape - 1 / 3
    while True:
        radius, state = _uniform(state)
        angle, state = _uniform(state)
        uniform, state = _uniform(state)
        normal = math.sqrt(-2 * math.log(radius)) * math.cos(2 * math.pi * angle)
        cube = (1 + normal / math.sqrt(9 * centre)) ** 3
        if cube <= 0:
            continue
        is_inside = uniform < 1 - 0.0331 * normal**4
        if is_inside or math.log(uniform) < normal * normal / 2 + centre * (1 - cube + math.log(cube)):
            return math.log(centre * cube) + shrinkage
