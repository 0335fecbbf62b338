"""Distances among knots and sites, and checks on them. Points are (axes, n) arrays in the embedding space."""

import numpy as np
from scipy.spatial import KDTree

from ppdist.axes.space import Extent
from ppdist.core.jit import Array
from ppdist.errors import InputError

KNOT_LIMIT = 5000  # a round number, at which the knots' correlation matrix takes 200 MB
_SAME_PLACE = 1e-9  # radii of the plots; knots that are closer differ only by rounding


def distinct(sites: Array) -> Array:
    """The distinct sites, in sorted order."""
    return np.ascontiguousarray(np.unique(sites, axis=1))


def nearest_other(points: Array) -> tuple[Array, Array]:
    """The distance from each point to the closest other one, and that one's index."""
    distances, indices = KDTree(points.T).query(points.T, k=2)
    # Of two points in one place, either may come first.
    second_is_itself = indices[:, 1] == np.arange(len(indices))
    return distances[:, 1], np.where(second_is_itself, indices[:, 0], indices[:, 1])


def usual_gap(sites: Array) -> float:
    """The distance from the nearest plot up to which a place counts as in the study area.

    It is twice the distance within which nine in ten of these distinct sites have another.
    """
    distances, _ = nearest_other(sites)
    return 2 * float(np.quantile(distances, 0.9))


def check_knots(knots: Array, extent: Extent, source: str, times: Array | None = None) -> None:
    """Refuse a user's knots if they are too many, far from the plots, or repeated. `source` names their table."""
    count = knots.shape[1]
    if not 1 <= count <= KNOT_LIMIT:
        raise InputError(f"{source} has {count:,} knots. Give 1 to {KNOT_LIMIT:,}.")
    if extent.is_far(knots).all():
        raise InputError(
            f"{source}: the nearest knot is {extent.gap(knots).min():,.0f} map units from the plots. "
            "Knots must be in the plots' CRS, with the axes in the same order."
        )
    if times is not None:  # knots at different times are set far apart
        _, time_ranks = np.unique(times, return_inverse=True)
        knots = np.vstack([knots, extent.radius * time_ranks])
    distances, others = nearest_other(knots)
    repeated = np.flatnonzero(distances <= _SAME_PLACE * extent.radius)
    if len(repeated):
        raise InputError(
            f"{source}: knots {repeated[0] + 1} and {others[repeated[0]] + 1} are at the same place. "
            "Remove the repeated knots."
        )
