"""Hamiltonian Monte Carlo on a surrogate density, interwoven with moves of the entries' range (Yu and Meng 2011).

A path moves all unknowns at once, and follows the interpolated bases. Its end is then accepted by the ratio of the
exact density to that one, which makes the chain exact.

No general sampler can do this work, because those need the knot values integrated out, which this model does not allow.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.inference.local_covariance.bases import Bases, interpolated
from ppdist.inference.local_covariance.interweaving import interweave
from ppdist.inference.local_covariance.target import LocalCovarianceTarget
from ppdist.inference.mcmc import hamiltonian
from ppdist.inference.mcmc.sampler import Sampler, StepInfo

_MOST_STEPS = 400  # of a path; a round number


@dataclass(frozen=True)
class Metric:
    """A linear map from *normals*, in which the posterior has about unit scale, to the target's position."""

    mean: Array
    root: Array  # upper triangular and in single precision, for all but the entries' residuals
    sds: Array  # of the entries' residuals, which come last

    @classmethod
    def at(cls, target: LocalCovarianceTarget, positions: Sequence[Array], bases: Bases) -> "Metric":
        """The metric whose precision is the mean information at these positions."""
        matrix, diagonal = target.information(positions[0], bases)
        for position in positions[1:]:
            more_matrix, more_diagonal = target.information(position, bases)
            matrix += more_matrix
            diagonal += more_diagonal
        root = blas.invert_lower(blas.cholesky(matrix / len(positions))).T.astype(np.float32, "C")
        return cls(np.mean(positions, axis=0), root, (diagonal / len(positions)) ** -0.5)

    def position(self, normals: Array) -> Array:
        size = len(self.root)
        offsets = np.concatenate([self.root @ normals[:size].astype(np.float32), self.sds * normals[size:]])
        return np.asarray(self.mean + offsets)

    def normals(self, position: Array) -> Array:
        shared, residuals = np.split(position - self.mean, [len(self.root)])
        lower = self.root.T.astype(np.float64, "C")
        return np.concatenate([blas.solve_vector(lower, shared, transpose=True), residuals / self.sds])

    def pull_back(self, gradient: Array) -> Array:
        """Turn a gradient by the position into that by the normals."""
        size = len(self.root)
        return np.concatenate([gradient[:size].astype(np.float32) @ self.root, self.sds * gradient[size:]])


@dataclass(frozen=True)
class SurrogatePoint:
    """A `hamiltonian.WhitenedPoint` of the density with interpolated bases."""

    normals: Array
    log_density: float
    force: Array


@dataclass(frozen=True)
class LocalCovarianceState:
    surrogate: SurrogatePoint
    log_density: float  # exact
    step_size: float
    bases: Bases  # interpolated; the state keeps them for their cache

    @property
    def position(self) -> Array:
        """This sampler's positions, and so its checkpoints, are in the metric's normals."""
        return self.surrogate.normals


@dataclass(frozen=True)
class LocalCovarianceSampler(Sampler[LocalCovarianceState]):
    target: LocalCovarianceTarget
    metric: Metric
    first_step_size: float
    earlier_moves: int  # that have gone into tuning the first step size
    width: float  # about the longest path, in quarter turns

    burn_in = 20  # short, as the chains start where the pilots end

    def init(self, position: Array, memory: Any = None) -> LocalCovarianceState:
        bases = interpolated(self.target.model, self.target.plots.sites)
        return self.state_at(position, memory or self.first_step_size, bases)

    def encode_memory(self, state: LocalCovarianceState) -> float:
        return state.step_size

    def step(
        self, state: LocalCovarianceState, rng: np.random.Generator, warm_up: int | None = None
    ) -> tuple[LocalCovarianceState, StepInfo]:
        """Make two moves, which a chain of the usual length needs for the slowest parameters."""
        state, first = self.move(state, rng, warm_up)
        state, second = self.move(state, rng, warm_up)
        return state, StepInfo(first.accepted or second.accepted, first.evaluations + second.evaluations)

    def draw(self, state: LocalCovarianceState, rng: np.random.Generator) -> dict[str, Any]:
        return self.target.report(self.metric.position(state.position))

    def move(
        self, state: LocalCovarianceState, rng: np.random.Generator, warm_up: int | None = None
    ) -> tuple[LocalCovarianceState, StepInfo]:
        """Follow one path, judge its end by the exact density, and interweave."""
        metric = self.metric
        start = state.surrogate
        evaluate = partial(self.surrogate_at, bases=state.bases)
        end, acceptance, evaluations = hamiltonian.move(
            evaluate, start, state.step_size, rng, self.width, _MOST_STEPS, unsplit=len(metric.root)
        )
        log_ratio = self._exact_log_density(end.normals) - end.log_density - state.log_density + start.log_density
        point = end if -rng.exponential() < log_ratio else start
        normals = metric.normals(interweave(self.target, metric.position(point.normals), rng))
        step_size = state.step_size
        if warm_up is not None:
            step_size = hamiltonian.adapt_step_size(step_size, acceptance, warm_up + self.earlier_moves)
        return self.state_at(normals, step_size, state.bases), StepInfo(point is not start, evaluations)

    def state_at(self, normals: Array, step_size: float, bases: Bases) -> LocalCovarianceState:
        surrogate = self.surrogate_at(normals, bases)
        return LocalCovarianceState(surrogate, self._exact_log_density(normals), step_size, bases)

    def surrogate_at(self, normals: Array, bases: Bases) -> SurrogatePoint:
        point = self.target.point(self.metric.position(normals), bases)
        force = self.metric.pull_back(point.gradient())
        size = len(self.metric.root)
        force[size:] += normals[size:]  # only the entries' residuals are close enough to normal to be split
        return SurrogatePoint(normals, point.log_density, force)

    def _exact_log_density(self, normals: Array) -> float:
        return self.target.log_density(self.metric.position(normals))
