"""The Matérn profile  x^ν K_ν(x) / (2^(ν-1) Γ(ν)),  as a table of polynomials for each smoothness ν.

A Bessel function for every knot and site would take a hundred times longer. The pieces are quarters of octaves, so
they crowd in on the cusp at zero, and a float's own bits say which piece it is in. Within a piece the polynomial's
variable u runs from -1 to 1. They are good to about 1e-13, which the knots' matrix of a smooth kernel needs.
"""

import functools
import math

import numpy as np
import scipy
from scipy.special import kv

from ppdist.core.jit import Array, jit

MAX_SMOOTHNESS = 10.0  # the largest ν: a round number, at which the profile has fallen below 1e-15 by the table's end

_FIRST_OCTAVE = -50  # below 2⁻⁵⁰, which is about the rounding error of a distance of 1, the profile is taken as 1
_LAST_OCTAVE = 6  # from 2⁶ on, it is taken as 0
_TERMS = 10  # of each polynomial, for the accuracy above
_RANGE_CORRELATION = 0.05  # the correlation at the effective range, by convention

# A float64 has an exponent with a bias of 1023, and then 52 bits of fraction. The first two of those give the quarter.
_POSITION_BITS = 50  # the rest, which give the position within a piece
_POSITION_MASK = 2**_POSITION_BITS - 1
_POSITION_SCALE = 2.0 ** (1 - _POSITION_BITS)  # from those bits to u + 1
_FIRST_PIECE = 4 * (1023 + _FIRST_OCTAVE)  # the leading bits of the table's smallest x

_NODES = np.polynomial.chebyshev.chebpts1(_TERMS)  # in u
_STARTS = np.outer(2.0 ** np.arange(_FIRST_OCTAVE, _LAST_OCTAVE), [1, 1.25, 1.5, 1.75]).ravel()  # of the pieces, in x
_WIDTHS = np.diff(_STARTS, append=2.0**_LAST_OCTAVE)
_POINTS = _STARTS[:, None] + _WIDTHS[:, None] * (_NODES + 1) / 2  # (pieces, terms): the nodes, in x


def _profile(nu: float, x: Array | float) -> Array:
    return np.asarray(x**nu * kv(nu, x) / (2 ** (nu - 1) * math.gamma(nu)))


@functools.lru_cache(maxsize=1024)  # a map comes back to the ν of each of its draws
def table(nu: float) -> Array:
    """Return the (pieces, terms) coefficients that interpolate the profile, the highest power first."""
    if not 0 < nu <= MAX_SMOOTHNESS:
        raise FloatingPointError("this smoothness has no table")
    return np.ascontiguousarray(np.linalg.solve(np.vander(_NODES), _profile(nu, _POINTS).T).T)


def slope_table(nu: float) -> Array:
    """Return a table like that of `table`, but of x ρ'(x), the profile's derivative by log x.

    In the four quarters of an octave, x is in proportion to u plus an offset of 9, 11, 13 or 15. So x ρ'(x) is
    (u + offset) dρ/du.
    """
    derivative = table(nu)[:, :-1] * np.arange(_TERMS - 1, 0, -1)
    offsets = 9 + 2 * (np.arange(len(derivative))[:, None] % 4)
    times_u = np.pad(derivative, ((0, 0), (0, 1)))
    times_offset = np.pad(offsets * derivative, ((0, 0), (1, 0)))
    return times_u + times_offset


@functools.lru_cache(maxsize=1024)
def reach(nu: float) -> float:
    """Return the x at which the profile is 0.05, which is the effective range times φ."""
    if not (0 < nu <= MAX_SMOOTHNESS and _profile(nu, _STARTS[0]) > _RANGE_CORRELATION):
        raise FloatingPointError("this smoothness has no range")

    def excess(log_x: float) -> float:
        return float(_profile(nu, math.exp(log_x))) - _RANGE_CORRELATION

    return math.exp(scipy.optimize.brentq(excess, math.log(_STARTS[0]), 4.0))  # every ν has its root well below e⁴


@jit
def look_up(pieces: Array, distances: Array, out: Array, at_zero: float) -> None:
    """Fill `out` from a table at these values of x. Below its first piece the value is `at_zero`, and past it 0."""
    for i in range(len(distances)):
        bits = np.float64(distances[i]).view(np.int64)
        piece = (bits >> _POSITION_BITS) - _FIRST_PIECE
        u = (bits & _POSITION_MASK) * _POSITION_SCALE - 1
        total = 0.0
        if 0 <= piece < len(pieces):
            for j in range(_TERMS):
                total = total * u + pieces[piece, j]
        out[i] = at_zero if piece < 0 else total
