"""Where the knots go. Points are (axes, n) arrays in the embedding space."""

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.spatial import KDTree

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.model.space import Extent

DEFAULT_KNOTS = 144
KNOT_LIMIT = 5000
_CLUSTERED_SITES = 20_000  # more would cost time and hardly move the centres


def distinct(sites: Array) -> Array:
    return np.ascontiguousarray(np.unique(sites, axis=1))


def nearest_other(points: Array) -> tuple[Array, Array]:
    """The distance from each point to the closest other one, and that one's index."""
    distances, indices = KDTree(points.T).query(points.T, k=2)
    # Of two points in one place, either may come first.
    return distances[:, 1], np.where(indices[:, 1] == np.arange(len(indices)), indices[:, 0], indices[:, 1])


def cluster(sites: Array, count: int | None) -> Array:
    """k-means centres of distinct sites. They depend on neither the seed, the order of the rows nor the units."""
    available = sites.shape[1]
    count = min(DEFAULT_KNOTS, available) if count is None else count
    if count > available:
        raise InputError(
            f"{count:,} knots were asked for, but the plots have only {available:,} distinct sites. "
            "Use fewer knots, or the full process."
        )
    if count == available:
        return sites
    extent, rng = Extent.of(sites), np.random.default_rng(0)
    points = ((sites.T - extent.centre) / extent.radius)[rng.permutation(available)[:_CLUSTERED_SITES]]
    points += 1e-7 * rng.standard_normal(points.shape)  # else rounding would break the ties of a regular grid
    with warnings.catch_warnings(action="ignore"):  # a cluster that empties keeps its centre, which is fine
        centres, _ = kmeans2(points, count, iter=30, minit="++", rng=rng)
    return np.ascontiguousarray((centres * extent.radius + extent.centre).T)


def check_knots(knots: Array, extent: Extent, source: str) -> None:
    count = knots.shape[1]
    if not 1 <= count <= KNOT_LIMIT:
        raise InputError(f"{source} has {count:,} knots. Give 1 to {KNOT_LIMIT:,}.")
    if extent.is_far(knots).all():
        raise InputError(
            f"{source}: the nearest knot is {extent.gap(knots).min():,.0f} map units from the plots. "
            "Knots must be in the plots' CRS, with the axes in the same order."
        )
    distances, others = nearest_other(knots)
    repeated = np.flatnonzero(distances <= 1e-9 * extent.radius)
    if len(repeated):
        raise InputError(
            f"{source}: knots {repeated[0] + 1} and {others[repeated[0]] + 1} are at the same place. "
            "Remove the repeated knots."
        )
