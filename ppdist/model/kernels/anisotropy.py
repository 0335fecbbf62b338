"""Geometric anisotropy, with an ellipse for each region.

A region's correlation decays over the lengths of the ellipse Σ = exp([[a, b], [b, -a]]) / φ², whose axes have the ratio
exp |(a, b)|. The pair (a, b) is its *stretch*. Between two regions, the correlation at a gap h is c ρ(√(h' M h)), where
M is the inverse of their ellipses' mean, and c = |Σ₁|^¼ |Σ₂|^¼ |M|^½. This is the kernel of Paciorek and Schervish,
as in Banerjee et al. (2008), 5.1.
"""

import numpy as np

from ppdist.core.jit import Array

TINY = 1e-300  # stands in for a divisor of zero, where the dividend is zero too


def quadratic_forms(phi: Array, stretch: Array) -> Array:
    """M₁₁, 2 M₁₂, M₂₂ and c for each pair of regions, as (regions, 4, regions). `stretch` is (2, regions)."""
    log_ratio = np.maximum(np.hypot(*stretch), TINY)
    a, b = stretch * np.sinh(log_ratio) / log_ratio
    ellipses = np.array([np.cosh(log_ratio) + a, b, np.cosh(log_ratio) - a]) / phi**2
    xx, xy, yy = (ellipses[:, :, None] + ellipses[:, None]) / 2
    determinant = xx * yy - xy**2
    np.fill_diagonal(determinant, phi**-4)  # exactly, so that a site's own variance is 1
    return np.stack([yy, -2 * xy, xx, np.sqrt(determinant) / np.outer(phi, phi)], axis=1) / determinant[:, None]


def gradient_by_forms(forms: Array, plane: Array, knots: Array, sites: Array, slopes: Array, values: Array) -> Array:
    """A function's gradient by the `quadratic_forms`, in their shape.

    `values` and `slopes` are (knots, sites): the function's derivative by each correlation, times c ρ(x) and times
    c x ρ'(x). `plane` is (2, axes), and takes a point to its east and north.
    """
    regions = len(forms)
    axes = plane.shape[1]
    east, north = (plane @ sites[:axes])[:, None] - (plane @ knots[:axes])[..., None]
    knot_regions = _region_numbers(knots, regions)
    site_regions = _region_numbers(sites, regions)
    monomials = east * east, east * north, north * north
    squared = sum(forms[knot_regions, entry][:, site_regions] * monomial for entry, monomial in enumerate(monomials))
    by_squared = slopes / np.maximum(2 * squared, TINY)

    def sum_by_regions(pairs: Array) -> Array:
        return np.eye(regions)[knot_regions].T @ pairs @ np.eye(regions)[site_regions]

    by_matrix = [sum_by_regions(by_squared * monomial) for monomial in monomials]
    by_factor = sum_by_regions(values) / forms[:, 3]
    return np.stack([*by_matrix, by_factor], axis=1)


def _region_numbers(points: Array, regions: int) -> Array:
    return points[-1].astype(int) if regions > 1 else np.zeros(points.shape[1], int)


def axis_ratio_and_angle(stretch: Array) -> tuple[Array, Array]:
    """Each region's long axis over its short one, and the long one's direction in degrees clockwise from north."""
    a, b = stretch
    return np.exp(np.hypot(a, b)), (90 - np.degrees(np.arctan2(b, a)) / 2) % 180


def stretch_of(axis_ratio: Array, angle: Array) -> Array:
    """The inverse of `axis_ratio_and_angle` for (draws, regions) arrays: each draw's pairs (a, b) in one row."""
    stretch = np.log(axis_ratio) * np.exp(2j * np.radians(90 - angle))
    return np.stack([stretch.real, stretch.imag], axis=2).reshape(len(stretch), -1)
