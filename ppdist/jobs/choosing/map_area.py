"""How far the pixels of the map will be from their nearest plots."""

from typing import Any

import numpy as np
from scipy.spatial import ConvexHull, KDTree, QhullError

from ppdist.axes.space import Space
from ppdist.core.jit import Array
from ppdist.errors import quietly
from ppdist.io.rasters.catalogue import Catalogue
from ppdist.io.rasters.readers.gdal import OpenFiles
from ppdist.io.rasters.stack import grids_of
from ppdist.io.rasters.warping import sample
from ppdist.io.zones.gridless import split_gridless

# These are round numbers.
_POINTS = 3000
_LEAST_POINTS = 30  # on a raster's data, below which it says nothing of the map
_MARGIN = 0.1  # around the plots' box, as a share of its sides. No fold can imitate pixels that are further out.


def map_distances(space: Space, coordinates: Array, rasters: Any, rng: np.random.Generator) -> tuple[Array, bool]:
    """The distances from random points of the map to the (2, n) plots, and whether rasters have shown that map.

    Without them, it is taken to fill the plots' convex hull.
    """
    flat = coordinates.copy()
    if space.geographic:  # in case they cross the antimeridian
        flat[0] = (flat[0] - flat[0, 0] + 180) % 360 + flat[0, 0] - 180
    low, high = flat.min(axis=1), flat.max(axis=1)
    points = rng.uniform(low - _MARGIN * (high - low), high + _MARGIN * (high - low), (_POINTS, 2)).T
    if space.geographic:
        points[1] = points[1].clip(-90, 90)
    inside = _on_rasters(space, points, rasters)
    is_known = inside.sum() >= _LEAST_POINTS
    if not is_known:
        inside = _in_hull(flat, points)
    return KDTree(space.embed(coordinates).T).query(space.embed(points[:, inside]).T)[0], bool(is_known)


def _on_rasters(space: Space, points: Array, rasters: Any) -> Array:
    """Flag the points at which the first band has data."""
    gridded = None if rasters is None else split_gridless(rasters)[0]
    with quietly():
        bands = Catalogue.of(gridded).bands if gridded else []
        if not bands:
            return np.zeros(points.shape[1], bool)
        (grid,) = grids_of({"first": bands[0]}, space.crs).values()
        with OpenFiles() as files:
            return np.isfinite(sample(bands[0], grid.locate(points, space.crs), files))


def _in_hull(plots: Array, points: Array) -> Array:
    centre = plots.mean(axis=1, keepdims=True)
    try:
        sides = ConvexHull((plots - centre).T).equations
    except QhullError:  # the plots lie on a line
        return np.zeros(points.shape[1], bool)
    return np.asarray((sides[:, :2] @ (points - centre) + sides[:, 2:] <= 0).all(axis=0))
