"""Finding a mode of a density, and its curvature there, by Newton steps on finite differences."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg.symmetric import eigen
from ppdist.inference.stages import LOWEST, Codec
from ppdist.inference.targets.target import Density

# The search's constants are round numbers. Lengths are on the unconstrained scale, where 1 is about a factor of e.
_WIDEST_SD = 2.0  # stands in for the SD along a direction in which the density is flat
_FIRST_DIFFERENCE = 0.05  # the length of a difference before any SD is known
_DIFFERENCE_SDS = 0.3  # the length of the later differences, in SDs
_LONGEST_DIFFERENCE = 0.2
_LONGEST_STEP = 2.0
_STEP_FACTORS = ((1.0, 1.7), (0.4, 0.15), (0.05, 0.01))  # of a Newton step, tried in pairs that run side by side
_MOST_ITERATIONS = 60
_LEAST_GAIN = 0.01  # the search ends when a step promises no more log density than this for each block
_WALL_DEPTH = 20.0  # a point that cannot be evaluated counts as this far below the centre in log density

LogDensities = Callable[[Array], Array]  # takes (points, d) positions, which it may evaluate side by side


@dataclass(frozen=True)
class Mode:
    """A mode of the posterior, with the normal approximation around it."""

    position: Array
    covariance: Array  # the inverse of minus the Hessian
    log_density: float
    evaluations: int  # that the search took

    @property
    def log_mass(self) -> float:
        """Laplace's approximation to the log of the mass around the mode, up to a constant."""
        return self.log_density + 0.5 * float(np.linalg.slogdet(self.covariance)[1])


def encode_mode(mode: Mode) -> dict[str, Any]:
    return {
        "position": mode.position.tolist(),
        "covariance": mode.covariance.tolist(),
        "log_density": mode.log_density,
        "evaluations": mode.evaluations,
    }


def decode_mode(record: dict[str, Any]) -> Mode:
    return Mode(
        position=np.array(record["position"]),
        covariance=np.array(record["covariance"]),
        log_density=record["log_density"],
        evaluations=record["evaluations"],
    )


MODE_CODEC = Codec(encode_mode, decode_mode)


def find_mode(density: Density, start: Array) -> Mode:
    """Find the mode above `start`, with all evaluations in this task."""
    return newton_search(lambda points: np.array([density.evaluate(point).log_density for point in points]), start)


def newton_search(
    log_densities: LogDensities, start: Array, blocks: Sequence[slice] = (slice(None),), least_gain: float = _LEAST_GAIN
) -> Mode:
    """Find the mode above `start`, to a small fraction of the posterior's width.

    Differences run along the posterior's own axes, as far as they are known. So they resolve a thin ridge, and are
    long enough to ignore the noise of an inner search. Curvature between `blocks` is left out until the end.
    """
    size = len(start)
    evaluations = 0

    def counted(points: Array) -> Array:
        nonlocal evaluations
        evaluations += len(points)
        return np.maximum(log_densities(points), LOWEST) if len(points) else np.empty(0)

    members = [np.arange(size)[block] for block in blocks]
    pairs_within_blocks = [pair for block in members for pair in itertools.combinations(block, 2)]
    position = start
    log_density = counted(start[None])[0]
    axes = _FIRST_DIFFERENCE * np.eye(size)
    for iteration in range(_MOST_ITERATIONS):
        differences = _FiniteDifferences(counted, position, log_density, axes)
        step, axes = _newton_step(differences.gradient, differences.curvature(pairs_within_blocks), members)
        # The first differences are not along the posterior's axes, so the search never ends on them.
        if iteration and differences.gradient @ step / 2 < least_gain * len(members):
            break
        higher = _line_search(counted, position, log_density, step)
        if higher is not None:
            position, log_density = higher
        elif iteration:
            break
    sds, directions = _principal_axes(differences.curvature(list(itertools.combinations(range(size), 2))))
    return Mode(position, (directions * sds**2) @ directions.T, float(log_density), evaluations)


def _newton_step(gradient: Array, curvature: Array, blocks: Sequence[Array]) -> tuple[Array, Array]:
    """Return the step, block by block, and the axes for the next differences as the columns of a matrix."""
    step = np.zeros(len(gradient))
    axes = np.zeros(curvature.shape)
    for block in blocks:
        sds, directions = _principal_axes(curvature[np.ix_(block, block)])
        step[block] = (directions * sds**2) @ directions.T @ gradient[block]
        step[block] /= max(np.linalg.norm(step[block]) / _LONGEST_STEP, 1.0)
        axes[np.ix_(block, block)] = directions * np.minimum(_DIFFERENCE_SDS * sds, _LONGEST_DIFFERENCE)
    return step, axes


def _line_search(
    log_densities: LogDensities, position: Array, log_density: float, step: Array
) -> tuple[Array, float] | None:
    """Return a higher position along the step with its log density, or None if there is none."""
    for factors in _STEP_FACTORS:
        candidates = position + np.outer(factors, step)
        values = log_densities(candidates)
        if values.max() > log_density:
            return candidates[values.argmax()], values.max()
    return None


def _principal_axes(curvature: Array) -> tuple[Array, Array]:
    """Return SDs and their directions. Where the density is convex, the size of its curvature still sets the scale."""
    values, directions = eigen(curvature)
    return np.maximum(np.abs(values), _WIDEST_SD**-2) ** -0.5, directions


class _FiniteDifferences:
    """Derivatives from differences along the columns of `axes`, turned back into the position's coordinates."""

    def __init__(self, log_densities: LogDensities, centre: Array, log_density: float, axes: Array) -> None:
        self._log_densities = log_densities
        self._centre = centre
        self._log_density = log_density
        self._steps = axes.T
        self._inverse = np.linalg.inv(axes)
        self._up, down = np.split(self._rises(np.vstack([self._steps, -self._steps])), 2)
        self._second_differences = np.diag(-self._up - down)
        self._known_pairs: set[tuple[int, int]] = set()
        self.gradient: Array = (self._up - down) / 2 @ self._inverse

    def _rises(self, offsets: Array) -> Array:
        values = self._log_densities(self._centre + offsets)
        return np.where(values > LOWEST, values - self._log_density, -_WALL_DEPTH)

    def curvature(self, pairs: list[tuple[int, int]]) -> Array:
        """Minus the Hessian. Between two axes that have never been among the `pairs`, it is taken as zero."""
        new_pairs = [pair for pair in pairs if pair not in self._known_pairs]
        first, second = np.array(new_pairs, dtype=int).reshape(-1, 2).T
        cross = self._up[first] + self._up[second] - self._rises(self._steps[first] + self._steps[second])
        self._second_differences[first, second] = cross
        self._second_differences[second, first] = cross
        self._known_pairs.update(pairs)
        return self._inverse.T @ self._second_differences @ self._inverse
