"""Split Hamiltonian Monte Carlo (Shahbaba et al. 2014), for a position with too many numbers for a fitted proposal.

No other general sampler copes with dozens of correlated parameters, as in `benchmarks.species`.
"""

from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.mcmc import hamiltonian
from ppdist.inference.mcmc.sampler import PositionSampler, StepInfo
from ppdist.inference.targets.target import Evaluation


@dataclass(frozen=True)
class _Whitened:
    """An evaluation as a `hamiltonian.WhitenedPoint`."""

    evaluation: Evaluation
    normals: Array
    force: Array

    @property
    def log_density(self) -> float:
        return float(self.evaluation.log_density)


@dataclass(frozen=True)
class SplitHamiltonian(PositionSampler):
    """Follows the normal part of the posterior exactly, and takes steps only for the rest."""

    mean: Array  # of the normal part
    root: Array  # the Cholesky factor of its covariance, which is the inverse mass matrix
    step_size: float = hamiltonian.FIRST_STEP_SIZE
    width: float = 1.5  # the posterior's largest variance, relative to that of the normal part

    needs_gradient = True

    def step(
        self, state: Evaluation, rng: np.random.Generator, warm_up: int | None = None
    ) -> tuple[Evaluation, StepInfo]:
        end, _, evaluations = self.move(state, state.position, rng)
        return end.evaluation, StepInfo(end.evaluation is not state, evaluations)

    def move(self, state: Evaluation, position: Array, rng: np.random.Generator) -> hamiltonian.Move[_Whitened]:
        """Follow one path from `position`, which is that of the state up to rounding."""
        start = self._whitened(state, np.linalg.solve(self.root, position - self.mean))
        return hamiltonian.move(self._evaluate, start, self.step_size, rng, self.width)

    def position_of(self, normals: Array) -> Array:
        return self.mean + self.root @ normals

    def _evaluate(self, normals: Array) -> _Whitened:
        return self._whitened(self.target.evaluate(self.position_of(normals)), normals)

    def _whitened(self, evaluation: Evaluation, normals: Array) -> _Whitened:
        return _Whitened(evaluation, normals, evaluation.gradient() @ self.root + normals)
