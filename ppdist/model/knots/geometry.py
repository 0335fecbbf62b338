"""Distances among knots and sites, and checks on them. Points are (axes, n) arrays in the embedding space."""

import numpy as np
from scipy.spatial import KDTree

from ppdist.axes.space import Extent
from ppdist.core.jit import Array
from ppdist.errors import InputError

KNOT_LIMIT = 5000


def distinct(sites: Array) -> Array:
    return np.ascontiguousarray(np.unique(sites, axis=1))


def nearest_other(points: Array) -> tuple[Array, Array]:
    """The distance from each point to the closest other one, and that one's index."""
    distances, indices = KDTree(points.T).query(points.T, k=2)
    # Of two points in one place, either may come first.
    return distances[:, 1], np.where(indices[:, 1] == np.arange(len(indices)), indices[:, 0], indices[:, 1])


def check_knots(knots: Array, extent: Extent, source: str, times: Array | None = None) -> None:
    count = knots.shape[1]
    if not 1 <= count <= KNOT_LIMIT:
        raise InputError(f"{source} has {count:,} knots. Give 1 to {KNOT_LIMIT:,}.")
    if extent.is_far(knots).all():
        raise InputError(
            f"{source}: the nearest knot is {extent.gap(knots).min():,.0f} map units from the plots. "
            "Knots must be in the plots' CRS, with the axes in the same order."
        )
    ranks = [] if times is None else [extent.radius * np.unique(times, return_inverse=True)[1]]
    distances, others = nearest_other(np.vstack([knots, *ranks]))
    repeated = np.flatnonzero(distances <= 1e-9 * extent.radius)
    if len(repeated):
        raise InputError(
            f"{source}: knots {repeated[0] + 1} and {others[repeated[0]] + 1} are at the same place. "
            "Remove the repeated knots."
        )


def usual_gap(sites: Array) -> float:
    """The study area is wherever a plot is no farther than this."""
    return 2 * float(np.quantile(nearest_other(sites)[0], 0.9))
