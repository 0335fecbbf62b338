"""Designs that follow the plots. They take distinct sites in sorted order, and do not depend on the units."""

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.spatial import KDTree

from ppdist.axes.space import Extent
from ppdist.core.jit import Array

_MOST_SITES = 20_000  # more would cost time and hardly move the knots
_POWER, _SWEEPS = 8, 60


def _standardised(sites: Array, rng: np.random.Generator) -> tuple[Array, Extent]:
    """(n, axes), in the unit ball."""
    extent = Extent.of(sites)
    points = ((sites.T - extent.centre) / extent.radius)[rng.permutation(sites.shape[1])[:_MOST_SITES]]
    return points + 1e-7 * rng.standard_normal(points.shape), extent  # else rounding would break a regular grid's ties


def cluster(sites: Array, count: int) -> Array:
    """k-means centres: dense where the plots are dense."""
    points, extent = _standardised(sites, rng := np.random.default_rng(0))
    with warnings.catch_warnings(action="ignore"):  # a cluster that empties keeps its centre, which is fine
        centres, _ = kmeans2(points, count, iter=30, minit="++", rng=rng)
    return np.ascontiguousarray((centres * extent.radius + extent.centre).T)


def cover(sites: Array, count: int) -> Array:
    """Knots that leave no plot far away: they lower the mean of a high power of each plot's distance to the nearest.

    Each starts at the plot farthest from those before it, and then takes Newton steps within its own cell.
    """
    points, extent = _standardised(sites, np.random.default_rng(0))
    centres, gaps = np.empty((count, len(sites))), np.full(len(points), np.inf)
    for centre in centres:
        centre[:] = points[gaps.argmax()]
        gaps = np.minimum(gaps, np.square(points - centre).sum(axis=1))
    for _ in range(_SWEEPS):
        distances, nearest = KDTree(centres).query(points)
        weights = (distances / distances.max()) ** (_POWER - 2)
        pulls = np.transpose(
            [np.bincount(nearest, weights * offsets, count) for offsets in (points - centres[nearest]).T]
        )
        centres += pulls / np.maximum(np.bincount(nearest, weights, count), 1e-300)[:, None] / (_POWER - 1)
    return np.ascontiguousarray((centres * extent.radius + extent.centre).T)
