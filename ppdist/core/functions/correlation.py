"""Correlations between knots and sites. Point sets have shape (axes, points), so that loops vectorise.

A kernel is a distance, and a *profile*: the correlation ρ as a function of x, the distance times the decay rate φ.

    exponential  exp(-x)        spherical  (1 - x)² (1 + x / 2) up to x = 1, and 0 beyond
    Gaussian     exp(-x²)       Matérn     see the module `matern`

Each function takes the code of a `profile`, and a `table` from `matern` that only the Matérn profile reads.
"""

import math

import numpy as np

from ppdist.core.functions import matern
from ppdist.core.functions.elementary import unchecked_exp
from ppdist.core.jit import Array, jit

# The codes of the profiles.
EXPONENTIAL = 0
MATERN = 1
SPHERICAL = 2
GAUSSIAN = 3
# Adding this to a profile's code selects x ρ'(x), the derivative by log φ. So it must exceed every code above.
SLOPE = 4

# A correlation below exp(-60) is zero: products of still smaller numbers are subnormal, and slow BLAS down many times.
_LARGEST_EXPONENT = 60.0
_PAIRS = 1024  # pairs handled at a time: a round number, whose 16 KiB of scratch space stays in cache


@jit
def isotropic(profile: int, table: Array, knots: Array, sites: Array, phi: float, out: Array) -> None:
    """Fill out[k, i] = ρ(φ |knot k - site i|), computed in float64 whatever the precision of `out`."""
    count = sites.shape[1]
    squared = np.empty(count)
    for k in range(knots.shape[1]):
        squared[:] = 0.0
        for axis in range(sites.shape[0]):
            position = knots[axis, k]
            for i in range(count):
                squared[i] += (sites[axis, i] - position) ** 2
        _apply_profile(profile, table, squared, phi, out[k])


@jit
def stretched(profile: int, table: Array, knots: Array, sites: Array, plane: Array, forms: Array, out: Array) -> None:
    """Fill out[k, i] = c ρ(sqrt(h' M h)), an anisotropic correlation that may differ between regions.

    h is the lag from knot k to site i, projected by the (2, axes) matrix `plane`. Points may have one more row than
    there are axes, which numbers their regions. `forms` is (regions, 4, regions): between regions r and t,
    `forms[r, :, t]` holds M₁₁, 2 M₁₂, M₂₂ and c. With only one region, c is taken to be 1.
    """
    knots, knot_regions = _project(knots, plane)
    sites, site_regions = _project(sites, plane)
    squared = np.empty(sites.shape[1])
    forms_by_site = np.empty((len(forms), 4, sites.shape[1]))  # gathered once, so that the loop over sites vectorises
    for region in range(len(forms)):
        for entry in range(4):
            for i in range(len(squared)):
                forms_by_site[region, entry, i] = forms[region, entry, site_regions[i]]
    for k in range(knots.shape[1]):
        form = forms_by_site[knot_regions[k]]
        x, y = knots[0, k], knots[1, k]
        for i in range(len(squared)):
            east = sites[0, i] - x
            north = sites[1, i] - y
            squared[i] = max(east * (form[0, i] * east + form[1, i] * north) + form[2, i] * north * north, 0.0)
        _apply_profile(profile, table, squared, 1.0, out[k])
        if len(forms) > 1:
            for i in range(len(squared)):
                out[k, i] *= form[3, i]


@jit
def over_time(
    profile: int, table: Array, knots: Array, sites: Array, which: Array, heights: Array, shrinks: Array, out: Array
) -> None:
    """Fill out[k, i] = height ρ(sqrt(shrink) |knot k - site i|), a correlation in space and time.

    The height and the shrink depend on the lag in time. `heights` and `shrinks` are (times, sites), with a row for
    each of the knots' distinct times, and `which` gives each knot's row.
    """
    count = sites.shape[1]
    squared = np.empty(count)
    for k in range(knots.shape[1]):
        squared[:] = 0.0
        height = heights[which[k]]
        shrink = shrinks[which[k]]
        row = out[k]
        for axis in range(sites.shape[0]):
            position = knots[axis, k]
            for i in range(count):
                squared[i] += shrink[i] * (sites[axis, i] - position) ** 2
        _apply_profile(profile, table, squared, 1.0, row)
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
    """Add to out[k] the correlation of the points first[k] and second[k], times the `loads` of both.

    Here `points` is (n, 3). Its first two axes are those of `forms`, as for `stretched`, and the third has the same
    scale as the first. `regions` and `loads` have a value for each point.
    """
    squared = np.empty(_PAIRS)
    values = np.empty(_PAIRS)
    for start in range(0, len(out), _PAIRS):
        count = min(_PAIRS, len(out) - start)
        for k in range(count):
            i, j = np.uint32(first[start + k]), np.uint32(second[start + k])  # unsigned indices need no wrapping
            east = points[i, 0] - points[j, 0]
            north = points[i, 1] - points[j, 1]
            up = points[i, 2] - points[j, 2]
            r, t = regions[i], regions[j]
            across = forms[r, 1, t] * east + forms[r, 2, t] * north
            squared[k] = max(forms[r, 0, t] * (east * east + up * up) + across * north, 0.0)
        _apply_profile(profile, table, squared[:count], 1.0, values[:count])
        for k in range(count):
            i, j = np.uint32(first[start + k]), np.uint32(second[start + k])
            out[start + k] += values[k] * loads[i] * loads[j] * forms[regions[i], 3, regions[j]]


@jit
def profile_at_pairs(profile: int, table: Array, points: Array, first: Array, second: Array, shrinks: Array) -> Array:
    """Return ρ(sqrt(shrinks[k]) d), for the distance d between the (n, axes) points first[k] and second[k]."""
    squared = np.zeros(len(first))
    for k in range(len(first)):
        for axis in range(points.shape[1]):
            squared[k] += shrinks[k] * (points[first[k], axis] - points[second[k], axis]) ** 2
    values = np.empty(len(first))
    _apply_profile(profile, table, squared, 1.0, values)
    return values


@jit
def matern32_from_products(products: Array, knot_squares: Array, site_squares: Array) -> None:
    """Overwrite the (knots, sites) inner products of points with (1 + d) exp(-d), for their distance d.

    The squares are the points' squared lengths. With many axes, BLAS finds the products faster than any loop.
    """
    for k in range(len(products)):
        row = products[k]
        for i in range(len(row)):
            squared = knot_squares[k] + site_squares[i] - 2 * row[i]
            distance = math.sqrt(0.0 if squared < 0 else squared)
            row[i] = (1 + distance) * _decay(distance)


@jit
def _project(points: Array, plane: Array) -> tuple[Array, Array]:
    """Return the points' (2, n) coordinates in the plane, and their regions, which are 0 if no last row gives them."""
    flat = np.zeros((2, points.shape[1]))
    regions = np.zeros(points.shape[1], np.int64)
    for i in range(points.shape[1]):
        for axis in range(plane.shape[1]):
            flat[0, i] += plane[0, axis] * points[axis, i]
            flat[1, i] += plane[1, axis] * points[axis, i]
        regions[i] = int(points[-1, i]) if len(points) > plane.shape[1] else 0
    return flat, regions


@jit
def _apply_profile(profile: int, table: Array, squared: Array, phi: float, out: Array) -> None:
    """Fill `out` with the profile, or its slope, at φ times the roots of `squared`, which may be overwritten."""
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
    else:  # the Matérn profile or its slope, according to the table
        for i in range(len(out)):
            squared[i] = phi * math.sqrt(squared[i])
        matern.look_up(table, squared, out, 1.0 if profile == MATERN else 0.0)


@jit
def _decay(x: float) -> float:
    """Return exp(-x) for x ≥ 0, or zero where that is negligible."""
    value = unchecked_exp(-x)
    return 0.0 if x > _LARGEST_EXPONENT else value
