"""Polygons in longitude and latitude that cross the antimeridian, or the seam of a global grid.

Throughout, `turn` is a full circle of longitude in the units of the CRS: 360 for degrees, and 0 for a planar CRS.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import shapely

from ppdist.core.jit import Array
from ppdist.io.rasters.grid import Grid


def unwrap_geometries(geometries: Any, turn: float) -> Any:
    """Make each edge go the short way round the globe, so that one from 179° to -179° ends at 181°."""
    if not turn or not shapely.get_num_coordinates(geometries).any():
        return geometries
    unwrapped = geometries.copy()
    west, _, east, _ = shapely.bounds(geometries).T
    for row in np.flatnonzero(east - west > turn / 2):
        parts = shapely.get_parts(geometries[row])
        xy, vertex_parts = shapely.get_coordinates(parts, return_index=True)
        xy[:, 0] = _without_jumps(xy[:, 0], vertex_parts, turn, keep_full_turns=True)
        with suppress(shapely.errors.GEOSException):  # a ring round a pole does not close once it is unwrapped
            moved = shapely.set_coordinates(parts, xy)
            # An invalid part is left for the repair, which knows what its rings mean.
            is_valid = shapely.is_valid(moved).all()
            unwrapped[row] = shapely.union_all(moved) if is_valid else shapely.geometrycollections(moved)
    return unwrapped


def longitudes_on_grid(xy: Array, vertex_parts: Array, turn: float, grid: Grid) -> Array:
    """Shift the longitudes of (2, n) vertices by whole turns, so that each polygon is in one piece and near the grid.

    `vertex_parts` gives the polygon that each vertex belongs to, in rising order.
    """
    longitudes = _without_jumps(xy[0], vertex_parts, turn, keep_full_turns=False)
    starts = np.flatnonzero(np.diff(vertex_parts, prepend=-1))
    middles = (np.minimum.reduceat(longitudes, starts) + np.maximum.reduceat(longitudes, starts)) / 2
    rows, columns = grid.locate(np.array([middles, xy[1, starts]]), grid.crs)
    middles_on_grid = grid.centres(rows, columns)[0]
    return longitudes + turn * np.round((middles_on_grid - middles) / turn)[vertex_parts]


def wrap_around(parts: Array, owners: Array, turn: float, grid: Grid) -> tuple[Array, Array]:
    """Let what leaves a global grid on one side come in on the other.

    `parts` are polygons in the grid's columns and rows. The result has three clipped copies of each, with its owner.
    """
    period = turn / grid.transform.a
    copies = [_moved(parts, columns=turns * period) for turns in (-1, 0, 1)]
    all_columns = shapely.box(0, -1e9, grid.width, 1e9)
    return shapely.intersection(shapely.make_valid(np.concatenate(copies)), all_columns), np.tile(owners, 3)


def _moved(parts: Array, columns: float) -> Array:
    return shapely.transform(parts, lambda vertices: vertices + np.array([columns, 0]))


def _without_jumps(longitudes: Array, vertex_parts: Array, turn: float, *, keep_full_turns: bool) -> Array:
    """Remove the jumps of more than half a turn within each part, whose first vertex stays where it is.

    With `keep_full_turns`, an edge of exactly one turn stays, as in a box from -180° to 180°.
    """
    steps = np.diff(longitudes, prepend=longitudes[0])
    jumps = np.round(steps / turn)
    if keep_full_turns:
        jumps = jumps * (np.abs(np.abs(steps) - turn) > 1e-9)
    turns = np.cumsum(jumps)
    first_of_part = np.searchsorted(vertex_parts, vertex_parts)
    return longitudes - turn * (turns - turns[first_of_part])
