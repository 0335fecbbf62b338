"""Modes of a density, and its curvature there."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.targets.marginal import LOWEST

# Over-dispersed starts: the process's share of the variance, and its range in diameters of the plots.
STARTS = ((0.8, 0.3), (0.2, 0.03), (0.8, 0.01), (0.3, 1.0))
_WIDEST = 2.0  # SD on the unconstrained scale, for directions in which the density is flat
_PROBE, _LONGEST_PROBE = 0.3, 0.2  # differences are taken over this many SDs, but no further than this
_LONGEST_MOVE = 2.0
_LEVEL = 0.01  # the search ends when a step promises no more than this
_WALL = 20.0  # how far below counts a probe that cannot be evaluated

_Heights = Callable[[Array], Array]  # the log density at each of (points, d), which may be evaluated side by side


@dataclass(frozen=True)
class Mode:
    position: Array
    covariance: Array  # the inverse of the curvature
    log_density: float
    evaluations: int

    @property
    def log_mass(self) -> float:
        """Laplace's approximation to the mass around the mode, up to a constant."""
        return self.log_density + 0.5 * float(np.linalg.slogdet(self.covariance)[1])

    def to_record(self) -> dict[str, Any]:
        return asdict(self) | {"position": self.position.tolist(), "covariance": self.covariance.tolist()}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Mode":
        position, covariance = np.array(record["position"]), np.array(record["covariance"])
        return cls(position, covariance, record["log_density"], record["evaluations"])


def climb(heights: _Heights, start: Array, blocks: Sequence[slice] = (slice(None),)) -> Mode:
    """Find the mode above `start` by Newton steps, to a small fraction of the posterior's width.

    Differences run along the posterior's own axes, as far as they are known. So they resolve a thin ridge, and are
    long enough to ignore the noise of an inner search. Curvature between `blocks` is left out until the end.
    """
    size, evaluations = len(start), 0

    def counted(points: Array) -> Array:
        nonlocal evaluations
        evaluations += len(points)
        return np.maximum(heights(points), LOWEST) if len(points) else np.empty(0)

    members = [np.arange(size)[block] for block in blocks]
    within = [pair for block in members for pair in itertools.combinations(block, 2)]
    position, height, axes = start, counted(start[None])[0], 0.05 * np.eye(size)
    for iteration in range(60):
        probes = _Probes(counted, position, height, axes)
        gradient, curvature = probes.gradient, probes.curvature(within)
        move, axes = np.zeros(size), np.zeros((size, size))
        for block in members:
            sds, directions = _principal(curvature[np.ix_(block, block)])
            move[block] = (directions * sds**2) @ directions.T @ gradient[block]
            move[block] /= max(np.linalg.norm(move[block]) / _LONGEST_MOVE, 1.0)
            axes[np.ix_(block, block)] = directions * np.minimum(_PROBE * sds, _LONGEST_PROBE)
        if iteration and gradient @ move / 2 < _LEVEL * len(members):
            break
        for lengths in ([1.0, 1.7], [0.4, 0.15], [0.05, 0.01]):
            tried = position + np.outer(lengths, move)
            if (found := counted(tried)).max() > height:
                position, height = tried[found.argmax()], found.max()
                break
        else:
            if iteration:
                break
    sds, directions = _principal(probes.curvature(list(itertools.combinations(range(size), 2))))
    return Mode(position, (directions * sds**2) @ directions.T, float(height), evaluations)


def _principal(curvature: Array) -> tuple[Array, Array]:
    """SDs and their directions. Where the density bends upwards, the size of the bend still sets the scale."""
    values, directions = eigen(curvature)
    return np.maximum(np.abs(values), _WIDEST**-2) ** -0.5, directions


def eigen(matrix: Array) -> tuple[Array, Array]:
    """As `np.linalg.eigh`, but rounding does not choose the vectors' signs, which would change every later draw."""
    values, vectors = np.linalg.eigh(matrix)
    return values, vectors * np.where(np.sqrt(np.arange(1, len(values) + 1)) @ vectors < 0, -1, 1)


class _Probes:
    """Finite differences along the columns of `axes`, turned back into the position's coordinates."""

    def __init__(self, heights: _Heights, centre: Array, height: float, axes: Array) -> None:
        self._rise = lambda offsets: np.where((found := heights(centre + offsets)) > LOWEST, found - height, -_WALL)
        self._axes, self._inverse = axes.T, np.linalg.inv(axes)
        self._up, down = np.split(self._rise(np.vstack([self._axes, -self._axes])), 2)
        self._bends, self._known = np.diag(-self._up - down), set[tuple[int, int]]()
        self.gradient: Array = (self._up - down) / 2 @ self._inverse

    def curvature(self, pairs: list[tuple[int, int]]) -> Array:
        """Minus the second derivatives. Between two axes that were never a pair, it is taken as zero."""
        first, second = np.array([pair for pair in pairs if pair not in self._known], dtype=int).reshape(-1, 2).T
        cross = self._up[first] + self._up[second] - self._rise(self._axes[first] + self._axes[second])
        self._bends[first, second] = self._bends[second, first] = cross
        self._known.update(pairs)
        return self._inverse.T @ self._bends @ self._inverse
