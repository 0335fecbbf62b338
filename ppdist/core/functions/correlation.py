"""Correlations between knots and sites. Point sets have shape (axes, points), so that loops vectorise.

A kernel is a distance, and a *profile*: the correlation as a function of that distance times φ.
"""

import math

import numpy as np

from ppdist.core.functions import matern
from ppdist.core.functions.elementary import unchecked_exp
from ppdist.core.jit import Array, jit

# The profiles come first. Adding SLOPE to one gives x ρ'(x): the derivative by log φ.
EXPONENTIAL, MATERN, SPHERICAL, GAUSSIAN, SLOPE = range(5)
# A correlation below exp(-60) is zero: products of still smaller numbers are subnormal, and slow BLAS down many times.
_FAR = 60.0
_PAIRS = 1024  # at a time


@jit
def isotropic(profile: int, table: Array, knots: Array, sites: Array, phi: float, out: Array) -> None:
    """out[k, i] = ρ(φ |knot k - site i|), in float64 whatever the precision of `out`. Only Matérn reads `table`."""
    count = sites.shape[1]
    squared = np.empty(count)
    for k in range(knots.shape[1]):
        squared[:] = 0.0
        for axis in range(sites.shape[0]):
            position = knots[axis, k]
            for i in range(count):
                squared[i] += (sites[axis, i] - position) ** 2
        _apply(profile, table, squared, phi, out[k])


@jit
def stretched(profile: int, table: Array, knots: Array, sites: Array, plane: Array, forms: Array, out: Array) -> None:
    """out[k, i] = c ρ(sqrt(h' M h)), for the gap h in a plane. Between regions r and t, `forms[r, :, t]` holds M₁₁,
    2 M₁₂, M₂₂ and c."""
    (knots, knot_regions), (sites, site_regions) = _flatten(knots, plane), _flatten(sites, plane)
    squared, by_site = np.empty(sites.shape[1]), np.empty((len(forms), 4, sites.shape[1]))
    for region in range(len(forms)):
        for entry in range(4):
            for i in range(len(squared)):
                by_site[region, entry, i] = forms[region, entry, site_regions[i]]
    for k in range(knots.shape[1]):
        form, x, y = by_site[knot_regions[k]], knots[0, k], knots[1, k]
        for i in range(len(squared)):
            east, north = sites[0, i] - x, sites[1, i] - y
            squared[i] = max(east * (form[0, i] * east + form[1, i] * north) + form[2, i] * north * north, 0.0)
        _apply(profile, table, squared, 1.0, out[k])
        for i in range(len(squared) if len(forms) > 1 else 0):
            out[k, i] *= form[3, i]


@jit
def over_time(
    profile: int, table: Array, knots: Array, sites: Array, which: Array, heights: Array, shrinks: Array, out: Array
) -> None:
    """out[k, i] = height ρ(sqrt(shrink) |knot k - site i|). Both are (times, sites); `which` is a knot's time."""
    count = sites.shape[1]
    squared = np.empty(count)
    for k in range(knots.shape[1]):
        squared[:] = 0.0
        height, shrink, row = heights[which[k]], shrinks[which[k]], out[k]
        for axis in range(sites.shape[0]):
            position = knots[axis, k]
            for i in range(count):
                squared[i] += shrink[i] * (sites[axis, i] - position) ** 2
        _apply(profile, table, squared, 1.0, row)
        for i in range(count):
            row[i] *= height[i]


@jit
def add_at_pairs(
    profile: int,
    table: Array,
    points: Array,
    regions: Array,
    forms: Array,
    first: Array,
    second: Array,
    loads: Array,
    out: Array,
) -> None:
    """Add each pair's correlation times its two loads. `points` are (n, 3). The first two axes are those of `forms`,
    as for `stretched`, and the third has the same scale as the first."""
    squared, values = np.empty(_PAIRS), np.empty(_PAIRS)
    for start in range(0, len(out), _PAIRS):
        count = min(_PAIRS, len(out) - start)
        for k in range(count):
            i, j = np.uint32(first[start + k]), np.uint32(second[start + k])
            east, north, up = points[i, 0] - points[j, 0], points[i, 1] - points[j, 1], points[i, 2] - points[j, 2]
            r, t = regions[i], regions[j]
            across = forms[r, 1, t] * east + forms[r, 2, t] * north
            squared[k] = max(forms[r, 0, t] * (east * east + up * up) + across * north, 0.0)
        _apply(profile, table, squared[:count], 1.0, values[:count])
        for k in range(count):
            i, j = np.uint32(first[start + k]), np.uint32(second[start + k])
            out[start + k] += values[k] * loads[i] * loads[j] * forms[regions[i], 3, regions[j]]


@jit
def _flatten(points: Array, plane: Array) -> tuple[Array, Array]:
    """The coordinates in the plane, and the regions, which are in a last row if there are any."""
    flat, regions = np.zeros((2, points.shape[1])), np.zeros(points.shape[1], np.int64)
    for i in range(points.shape[1]):
        for axis in range(plane.shape[1]):
            flat[0, i] += plane[0, axis] * points[axis, i]
            flat[1, i] += plane[1, axis] * points[axis, i]
        regions[i] = int(points[-1, i]) if len(points) > plane.shape[1] else 0
    return flat, regions


@jit
def _apply(profile: int, table: Array, squared: Array, phi: float, out: Array) -> None:
    if profile == EXPONENTIAL:
        for i in range(len(out)):
            out[i] = _decay(phi * math.sqrt(squared[i]))
    elif profile == GAUSSIAN:
        for i in range(len(out)):
            out[i] = _decay(phi * phi * squared[i])
    elif profile == SPHERICAL:
        for i in range(len(out)):
            x = min(phi * math.sqrt(squared[i]), 1.0)
            out[i] = (1 - x) * (1 - x) * (1 + x / 2)
    elif profile == EXPONENTIAL + SLOPE:
        for i in range(len(out)):
            x = phi * math.sqrt(squared[i])
            out[i] = -x * _decay(x)
    elif profile == GAUSSIAN + SLOPE:
        for i in range(len(out)):
            out[i] = -2 * phi * phi * squared[i] * _decay(phi * phi * squared[i])
    elif profile == SPHERICAL + SLOPE:
        for i in range(len(out)):
            x = min(phi * math.sqrt(squared[i]), 1.0)
            out[i] = 1.5 * x * (x * x - 1)
    else:
        for i in range(len(out)):
            squared[i] = phi * math.sqrt(squared[i])
        matern.look_up(table, squared, out, 1.0 if profile == MATERN else 0.0)


@jit
def _decay(x: float) -> float:
    value = unchecked_exp(-x)
    return 0.0 if x > _FAR else value
