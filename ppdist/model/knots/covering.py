"""Knot designs that follow the plots. They take distinct (axes, n) sites in sorted order, in any units."""

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.spatial import KDTree

from ppdist.axes.space import Extent
from ppdist.core.jit import Array

# These are round numbers.
_MOST_SITES = 20_000  # more would cost time and hardly move the knots
_TIE_BREAK = 1e-7  # the SD of a jitter, in radii of the plots; without it, rounding would break a regular grid's ties
_KMEANS_ITERATIONS = 30
_COVER_ITERATIONS = 60
_COVER_POWER = 8  # 2 would give k-means; higher powers come closer to the largest distance, and take shorter steps


def cluster(sites: Array, count: int) -> Array:
    """The (axes, count) centres of k-means, which are dense where the plots are dense."""
    rng = np.random.default_rng(0)
    points, extent = _standardised(sites, rng)
    with warnings.catch_warnings():
        # An empty cluster keeps its centre, which is fine. The filter names just that warning, because it can outlive
        # this block when several threads are inside at once.
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        centres, _ = kmeans2(points, count, iter=_KMEANS_ITERATIONS, minit="++", rng=rng)
    return _restored(centres, extent)


def cover(sites: Array, count: int) -> Array:
    """Knots that leave no plot far away: they lower the mean of a high power of each plot's distance to the nearest.

    Each starts at the plot farthest from those before it, and then takes Newton steps within its own Voronoi cell.
    """
    points, extent = _standardised(sites, np.random.default_rng(0))
    centres = _farthest_first(points, count)
    for _ in range(_COVER_ITERATIONS):
        distances, nearest = KDTree(centres).query(points)
        weights = (distances / distances.max()) ** (_COVER_POWER - 2)
        offsets = points - centres[nearest]
        weighted_offsets = np.transpose([np.bincount(nearest, weights * axis, count) for axis in offsets.T])
        total_weights = np.maximum(np.bincount(nearest, weights, count), 1e-300)  # a cell may be empty
        centres += weighted_offsets / total_weights[:, None] / (_COVER_POWER - 1)
    return _restored(centres, extent)


def _farthest_first(points: Array, count: int) -> Array:
    centres = np.empty((count, points.shape[1]))
    squared_gaps = np.full(len(points), np.inf)
    for centre in centres:
        centre[:] = points[squared_gaps.argmax()]
        squared_gaps = np.minimum(squared_gaps, np.square(points - centre).sum(axis=1))
    return centres


def _standardised(sites: Array, rng: np.random.Generator) -> tuple[Array, Extent]:
    """A shuffled sample of the sites as (n, axes) points in the unit ball, and the extent that was scaled to that."""
    extent = Extent.of(sites)
    sample = rng.permutation(sites.shape[1])[:_MOST_SITES]
    points = ((sites.T - extent.centre) / extent.radius)[sample]
    return points + _TIE_BREAK * rng.standard_normal(points.shape), extent


def _restored(points: Array, extent: Extent) -> Array:
    """Standardised points as (axes, n) sites."""
    return np.ascontiguousarray((points * extent.radius + extent.centre).T)
