"""Other coordinates for a position, in which its posterior is closer to a normal.

A position's own coordinates are part of the stored format. A chart is not: only the moves of a sampler see it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ppdist.core.jit import Array

_STEP = 1e-6  # of the differences through a chart, which is a round number


class Linearised(NamedTuple):
    """A chart around one of its points."""

    position: Array
    jacobian: Array  # (position, point): the derivatives
    log_volume: float  # the log of their determinant, up to a constant
    volume_gradient: Array  # of that, by the point

    def gradient(self, by_position: Array) -> Array:
        """Turn the gradient of a position's log density into that of the point's."""
        return np.asarray(by_position @ self.jacobian + self.volume_gradient)


@dataclass(frozen=True)
class Chart:
    """A one-to-one map from *points* to positions of the same length. This one leaves them as they are."""

    @property
    def blocks(self) -> Array:
        """The (blocks, 2) places in a point of the pairs that may be far from normal: each a range and a share."""
        return np.empty((0, 2), int)

    def points(self, positions: Array) -> Array:
        """The points of (n, d) positions."""
        return positions

    def positions(self, points: Array) -> tuple[Array, Array]:
        """The positions of (n, d) points, and `Linearised.log_volume` at each."""
        return points, np.zeros(len(points))

    def around(self, point: Array) -> Linearised:
        return Linearised(point, np.eye(len(point)), 0.0, np.zeros(len(point)))

    def carried(self, positions: Array, gradients: Array) -> tuple[Array, Array]:
        """The points of (n, d) positions, and the gradients of the points' log density from those of the positions'."""
        points = self.points(positions)
        return points, np.array([*map(Linearised.gradient, map(self.around, points), gradients)])


class CurvedChart(Chart):
    """A chart that is differentiated by differences, all of which it computes at once."""

    def around(self, point: Array) -> Linearised:
        with np.errstate(over="raise", divide="raise", invalid="raise"):
            positions, log_volumes = self.positions(point + _STEP * np.eye(len(point) + 1, len(point), -1))
        jacobian = (positions[1:] - positions[0]).T / _STEP
        return Linearised(positions[0], jacobian, float(log_volumes[0]), (log_volumes[1:] - log_volumes[0]) / _STEP)
