"""Hamiltonian moves whose paths follow a `LearntForce`, so that only their ends cost an evaluation of the target.

Any fixed force leaves a path reversible, and its end is judged by the exact density. So a poor force only lowers the
share of moves that are accepted. On a bent posterior this gives more effective draws per second than
`SplitHamiltonian`, as `benchmarks.species` measures.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.mcmc.learnt_force import LearntForce
from ppdist.inference.mcmc.sampler import PositionSampler, StepInfo
from ppdist.inference.mcmc.split_hamiltonian import SplitHamiltonian
from ppdist.inference.targets.target import Density, Evaluation

# These are round numbers.
_TRIES = 3  # guided moves in each step, since about a third are refused
# This share of the steps follows the exact gradient. It bounds how long a chain can stick in a tail that the force
# underrates: with 0.02, that was up to 80 steps.
_EXACT_SHARE = 0.15
# Lengths are angles. A normal forgets its start at π / 2, and the arms of a bent posterior later.
_PATH_LENGTHS = (2.0, 5.0)
_SHORT_SHARE = 0.2  # of the paths, which are this share as long. Only those leave a place that the force underrates.
_STEP_SHARE = 0.4  # of the exact sampler's step, which makes the error of integration small beside that of the force


@dataclass(frozen=True)
class GuidedHamiltonian(PositionSampler):
    exact: SplitHamiltonian  # whose metric it shares
    force: LearntForce

    needs_gradient = True

    def on(self, target: Density) -> Self:
        return replace(self, target=target, exact=self.exact.on(target))

    def step(
        self, state: Evaluation, rng: np.random.Generator, warm_up: int | None = None
    ) -> tuple[Evaluation, StepInfo]:
        if rng.random() < _EXACT_SHARE:
            return self.exact.step(state, rng)
        end = state
        for _ in range(_TRIES):
            candidate, acceptance = self.propose(end, rng)
            if rng.random() < acceptance:
                end = candidate
        return end, StepInfo(end is not state, _TRIES)

    def propose(self, state: Evaluation, rng: np.random.Generator, speed: float = 1.0) -> tuple[Evaluation, float]:
        """The end of one path, and the probability with which it is to be accepted. That holds at a `speed` of 1."""
        step_size = _STEP_SHARE * self.exact.step_size
        cos, sin = math.cos(step_size), math.sin(step_size)
        normals = self.normals_of(state.position)
        momentum = speed * rng.standard_normal(len(normals))
        energy = momentum @ momentum / 2 - state.log_density
        kick = step_size / 2 * self.force(normals)
        length = rng.uniform(*_PATH_LENGTHS) * (_SHORT_SHARE if rng.random() < _SHORT_SHARE else 1.0)
        for _ in range(math.ceil(length / step_size)):
            momentum = momentum + kick
            normals, momentum = cos * normals + sin * momentum, cos * momentum - sin * normals
            kick = step_size / 2 * self.force(normals)
            momentum += kick
        candidate = self.target.evaluate(self.exact.position_of(normals))
        gain = float(energy - (momentum @ momentum / 2 - candidate.log_density))
        return candidate, math.exp(min(gain, 0.0)) if math.isfinite(gain) else 0.0

    def normals_of(self, positions: Array) -> Array:
        """Turn a position, or (n, d) of them, into the standard normals of the metric."""
        return np.linalg.solve(self.exact.root, (positions - self.exact.mean).T).T
