"""Where adaptive knots may go: the cells of a grid that have a plot nearby.

*Flat* points are (2, n), in a plane. On the globe, that is the gnomonic projection around the plots' centre, in metres.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from ppdist.axes.space import MAX_FLAT_RADIUS, Extent, Space, tangent_axes
from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.model.knots.geometry import distinct, usual_gap

_CELLS_ALONG = 32  # the grid's longer side; a round number
_MARGIN = 1e-9  # the cells are this much too large, so that rounding leaves no plot outside the grid


@dataclass(frozen=True)
class StudyArea:
    """A grid over the plots, with a number for each cell that is inside the study area."""

    space: Space
    extent: Extent
    corner: Array  # (2, 1): the grid's least flat coordinates
    cell: Array  # (2, 1): the lengths of a cell's sides
    numbers: Array  # (cells along x, cells along y): each cell's number among those that are inside, or -1

    @classmethod
    def of(cls, space: Space, extent: Extent, sites: Array, knots: Array) -> "StudyArea":
        """The area around the plots' sites, with the cells in which the knots start. Both are embedded points."""
        if space.geographic and extent.radius > MAX_FLAT_RADIUS:
            raise InputError(
                f"The plots reach {extent.radius / 1000:,.0f} km from their centre, too far for adaptive knots. Give "
                "them in a projected CRS."
            )
        flat_sites = _flat(space, extent, distinct(sites))
        points = np.hstack([flat_sites, _flat(space, extent, knots)])
        sides = np.ptp(points, axis=1, keepdims=True)
        counts = np.ceil(_CELLS_ALONG * sides / sides.max()).clip(1).astype(int)
        cell = np.maximum(sides, sides.max() / _CELLS_ALONG) / counts * (1 + _MARGIN)
        corner = points.min(axis=1, keepdims=True) + (sides - cell * counts) / 2

        shape = counts.ravel()
        centres = corner + cell * (np.indices(shape).reshape(2, -1) + 0.5)
        distances, _ = KDTree(flat_sites.T).query(centres.T)
        inside = (distances <= usual_gap(flat_sites)).reshape(shape)
        x_index, y_index = ((points - corner) / cell).astype(int)
        inside[x_index, y_index] = True
        return cls(space, extent, corner, cell, _numbered(inside))

    @functools.cached_property
    def centres(self) -> Array:
        """The flat centres of the cells that are inside, in the order of their numbers."""
        return np.asarray(self.corner + self.cell * (np.argwhere(self.numbers >= 0).T + 0.5))

    @property
    def sides(self) -> Array:
        """The (2, 1) lengths of the whole grid's sides."""
        return np.asarray(self.cell * np.reshape(self.numbers.shape, (2, 1)))

    @property
    def size(self) -> float:
        """The area of the cells that are inside, in squared map units."""
        return float(self.centres.shape[1] * self.cell.prod())

    def cells_of(self, flat: Array) -> Array:
        """The number of the cell that each flat point is in, or -1 outside the study area."""
        indices = np.floor((flat - self.corner) / self.cell).astype(int)
        on_grid = ((indices >= 0) & (self.numbers.shape > indices.T).T).all(axis=0)
        x_index, y_index = indices * on_grid
        return np.where(on_grid, self.numbers[x_index, y_index], -1)

    def divided(self, parts: int) -> "StudyArea":
        """The same area, with each side of a cell cut into this many parts."""
        inside = (self.numbers >= 0).repeat(parts, axis=0).repeat(parts, axis=1)
        return replace(self, cell=self.cell / parts, numbers=_numbered(inside))

    def embed(self, flat: Array) -> Array:
        """Invert `flat`."""
        return self.space.embed(self.coordinates(flat))

    def flat(self, points: Array) -> Array:
        """Points of the embedding space as flat points."""
        return _flat(self.space, self.extent, points)

    def coordinates(self, flat: Array) -> Array:
        """Flat points as (2, n) coordinates in the CRS."""
        if not self.space.geographic:
            return flat
        height = np.full(flat.shape[1], np.linalg.norm(self.extent.centre))
        return self.space.coordinates(tangent_axes(self.extent).T @ np.vstack([flat, height]))


def _numbered(inside: Array) -> Array:
    return np.where(inside, np.cumsum(inside).reshape(inside.shape) - 1, -1)


def _flat(space: Space, extent: Extent, points: Array) -> Array:
    if not space.geographic:
        return points
    east_north_up = tangent_axes(extent) @ points
    return np.asarray(east_north_up[:2] / east_north_up[2] * np.linalg.norm(extent.centre))
