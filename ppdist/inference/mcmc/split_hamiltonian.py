"""Split Hamiltonian Monte Carlo (Shahbaba et al. 2014), for a position with too many numbers for a fitted proposal.

No other general sampler copes with dozens of correlated parameters, as in `benchmarks.species`.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.mcmc import hamiltonian
from ppdist.inference.mcmc.plateau_jumps import PlateauJumps
from ppdist.inference.mcmc.sampler import PositionSampler, StepInfo
from ppdist.inference.targets.chart import Chart, Linearised
from ppdist.inference.targets.target import Evaluation


@dataclass(frozen=True)
class _Whitened:
    """An evaluation as a `hamiltonian.WhitenedPoint`."""

    evaluation: Evaluation
    normals: Array
    log_density: float
    force: Array


@dataclass(frozen=True)
class SplitHamiltonian(PositionSampler):
    """Follows the normal part of the posterior exactly, and takes steps only for the rest."""

    mean: Array  # of the normal part, which is over the chart's points
    root: Array  # the Cholesky factor of its covariance, which is the inverse mass matrix
    step_size: float = hamiltonian.FIRST_STEP_SIZE
    width: float = 1.5  # the posterior's largest variance, relative to that of the normal part
    chart: Chart = field(default_factory=Chart)
    short_share: float = hamiltonian.SHORT_STEP_SHARE

    needs_gradient = True

    def step(
        self, state: Evaluation, rng: np.random.Generator, warm_up: int | None = None
    ) -> tuple[Evaluation, StepInfo]:
        end, _, of_path = self.move(state, state.position, rng)
        jumps = PlateauJumps(self.target, self.chart, self.mean, self.root)
        last, of_jumps = jumps.sweep(end.evaluation, self.mean + self.root @ end.normals, rng)
        return last, StepInfo(last is not state, of_path + of_jumps)

    def move(self, state: Evaluation, position: Array, rng: np.random.Generator) -> hamiltonian.Move[_Whitened]:
        """Follow one path from `position`, which is that of the state up to rounding."""
        (point,) = self.chart.points(position[None])
        start = self._whitened(state, np.linalg.solve(self.root, point - self.mean), self.chart.around(point))
        return hamiltonian.move(self._evaluate, start, self.step_size, rng, self.width, short_share=self.short_share)

    def position_of(self, normals: Array) -> Array:
        return self.chart.around(self.mean + self.root @ normals).position

    def in_chart(self, chart: Chart) -> "SplitHamiltonian":
        """The same sampler in another chart, with its normal part carried over as both charts are at its mean."""
        old = self.chart.around(self.mean)
        (mean,) = chart.points(old.position[None])
        half = np.linalg.solve(chart.around(mean).jacobian, old.jacobian @ self.root)
        return replace(self, chart=chart, mean=mean, root=np.linalg.cholesky(half @ half.T))

    def _evaluate(self, normals: Array) -> _Whitened:
        local = self.chart.around(self.mean + self.root @ normals)
        return self._whitened(self.target.evaluate(local.position), normals, local)

    def _whitened(self, evaluation: Evaluation, normals: Array, local: Linearised) -> _Whitened:
        force = local.gradient(evaluation.gradient()) @ self.root + normals
        return _Whitened(evaluation, normals, float(evaluation.log_density) + local.log_volume, force)
