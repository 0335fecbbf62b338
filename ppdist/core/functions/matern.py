"""The Matérn profile  x^ν K_ν(x) / (2^(ν-1) Γ(ν)),  as a table of polynomials for each ν.

A Bessel function for every knot and site would take a hundred times longer. The pieces are quarters of octaves, so
they crowd in on the cusp at zero, and a float's own bits say which piece it is in. They are good to about 1e-13,
which the knots' matrix of a smooth kernel needs.
"""

import functools
import math

import numpy as np
import scipy
from scipy.special import kv

from ppdist.core.jit import Array, jit

SMOOTHEST = 10.0
_FIRST_OCTAVE, _LAST_OCTAVE = -50, 6  # below the first the profile is 1, and from the last on it is 0
_TERMS = 10
_NODES = np.polynomial.chebyshev.chebpts1(_TERMS)
_STARTS = np.outer(2.0 ** np.arange(_FIRST_OCTAVE, _LAST_OCTAVE), [1, 1.25, 1.5, 1.75]).ravel()
_POINTS = _STARTS[:, None] + np.diff(_STARTS, append=2.0**_LAST_OCTAVE)[:, None] * (_NODES + 1) / 2
_FRACTION = 2**50 - 1  # the bits of a float64 below those that number its piece


def _profile(nu: float, x: Array | float) -> Array:
    return np.asarray(x**nu * kv(nu, x) / (2 ** (nu - 1) * math.gamma(nu)))


@functools.lru_cache(maxsize=1024)  # a map comes back to the ν of each of its draws
def table(nu: float) -> Array:
    """(pieces, terms), the highest power first."""
    if not 0 < nu <= SMOOTHEST:
        raise FloatingPointError("this smoothness has no table")
    return np.ascontiguousarray(np.linalg.solve(np.vander(_NODES), _profile(nu, _POINTS).T).T)


def slope_table(nu: float) -> Array:
    """Of x times the profile's derivative. Within a piece, x is in proportion to 9, 11, 13 or 15 plus its variable."""
    derivative = table(nu)[:, :-1] * np.arange(_TERMS - 1, 0, -1)
    offsets = 9 + 2 * (np.arange(len(derivative))[:, None] % 4)
    return np.pad(derivative, ((0, 0), (0, 1))) + np.pad(offsets * derivative, ((0, 0), (1, 0)))


@functools.lru_cache(maxsize=1024)
def reach(nu: float) -> float:
    """Where the profile is 0.05."""
    if not (0 < nu <= SMOOTHEST and _profile(nu, _STARTS[0]) > 0.05):
        raise FloatingPointError("this smoothness has no range")
    return math.exp(
        scipy.optimize.brentq(lambda log: float(_profile(nu, math.exp(log))) - 0.05, math.log(_STARTS[0]), 4.0)
    )


@jit
def look_up(pieces: Array, distances: Array, out: Array, at_zero: float) -> None:
    for i in range(len(distances)):
        bits = np.float64(distances[i]).view(np.int64)
        piece = (bits >> 50) - 4 * (1023 + _FIRST_OCTAVE)
        x, total = (bits & _FRACTION) * 2.0**-49 - 1, 0.0
        if 0 <= piece < len(pieces):
            for j in range(_TERMS):
                total = total * x + pieces[piece, j]
        out[i] = at_zero if piece < 0 else total
