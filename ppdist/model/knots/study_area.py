"""Where adaptive knots may go: the cells of a grid that have a plot nearby.

*Flat* points are (2, n), in a plane. On the globe, that is the one that touches it at the plots' centre.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ppdist.axes.space import FLAT_ENOUGH, Extent, Space, tangent_axes
from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.model.knots.geometry import distinct, usual_gap

_SIDE = 32  # cells


@dataclass(frozen=True)
class StudyArea:
    space: Space
    extent: Extent
    corner: Array  # (2, 1)
    cell: Array  # its sides
    numbers: Array  # of the grid's cells among those that are inside, or -1

    @classmethod
    def of(cls, space: Space, extent: Extent, sites: Array, knots: Array) -> "StudyArea":
        """It also takes in the knots' first places."""
        if space.geographic and extent.radius > FLAT_ENOUGH:
            raise InputError(
                f"The plots reach {extent.radius / 1000:,.0f} km from their centre, too far for adaptive knots. Give "
                "them in a projected CRS."
            )
        sites, knots = (_flat(space, extent, points) for points in (distinct(sites), knots))
        points = np.hstack([sites, knots])
        sides = np.ptp(points, axis=1, keepdims=True)
        counts = np.ceil(_SIDE * sides / sides.max()).clip(1).astype(int)
        cell = np.maximum(sides, sides.max() / _SIDE) / counts * (1 + 1e-9)
        corner = points.min(axis=1, keepdims=True) + (sides - cell * counts) / 2
        centres = corner + cell * (np.indices(counts.ravel()).reshape(2, -1) + 0.5)
        gap = usual_gap(sites)
        inside = (KDTree(sites.T).query(centres.T)[0] <= gap).reshape(counts.ravel())
        inside[*((points - corner) / cell).astype(int)] = True
        return cls(space, extent, corner, cell, np.where(inside, np.cumsum(inside).reshape(inside.shape) - 1, -1))

    @functools.cached_property
    def centres(self) -> Array:
        """Of the cells that are inside."""
        return np.asarray(self.corner + self.cell * (np.argwhere(self.numbers >= 0).T + 0.5))

    @property
    def sides(self) -> Array:
        """Of the whole grid."""
        return np.asarray(self.cell * np.reshape(self.numbers.shape, (2, 1)))

    @property
    def size(self) -> float:
        return float(self.centres.shape[1] * self.cell.prod())

    def cells_of(self, flat: Array) -> Array:
        """Their numbers, or -1 outside."""
        places = np.floor((flat - self.corner) / self.cell).astype(int)
        within = ((places >= 0) & (self.numbers.shape > places.T).T).all(axis=0)
        return np.where(within, self.numbers[*places * within], -1)

    def scatter(self, count: int, rng: np.random.Generator) -> Array:
        """Uniformly."""
        cells = rng.integers(self.centres.shape[1], size=count)
        return np.asarray(self.centres[:, cells] + self.cell * (rng.random((2, count)) - 0.5))

    def flat(self, points: Array) -> Array:
        return _flat(self.space, self.extent, points)

    def coordinates(self, flat: Array) -> Array:
        """In the CRS."""
        if not self.space.geographic:
            return flat
        height = np.full(flat.shape[1], np.linalg.norm(self.extent.centre))
        return self.space.coordinates(tangent_axes(self.extent).T @ np.vstack([flat, height]))


def _flat(space: Space, extent: Extent, points: Array) -> Array:
    if not space.geographic:
        return points
    turned = tangent_axes(extent) @ points
    return np.asarray(turned[:2] / turned[2] * np.linalg.norm(extent.centre))
