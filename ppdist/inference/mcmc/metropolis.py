"""Independence Metropolis-Hastings (Tierney 1994), with a few random-walk moves to leave tails that it underrates.

Where a position is short, it gives more effective draws per second than `SplitHamiltonian`, because a proposal takes
one evaluation and no gradient. `benchmarks.variants` compares the two.
"""

import math
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.mcmc.sampler import PositionSampler, StepInfo
from ppdist.inference.mixture import Mixture
from ppdist.inference.targets.target import Evaluation

_MOST_BLOCKS = 5  # that move at once; with more, too few candidates would be accepted


@dataclass(frozen=True)
class IndependenceMetropolis(PositionSampler):
    """Proposes some blocks of the position anew, each from a mixture that was fitted to its posterior."""

    mixtures: list[Mixture]  # one for each block, in order
    transform: Array | None = None  # maps the joined blocks to the position; None is the identity
    random_walk_share: float = 0.05
    tries: int = 1  # the proposals in each step

    def step(
        self, state: Evaluation, rng: np.random.Generator, warm_up: int | None = None
    ) -> tuple[Evaluation, StepInfo]:
        accepted = not self.mixtures  # a model with no covariance parameters has nothing to refuse
        for _ in range(self.tries):
            position, log_ratio = self._propose(state.position, rng)
            candidate = self.target.evaluate(position)
            if -rng.exponential() < candidate.log_density - state.log_density + log_ratio:
                state = candidate
                accepted = True
        return state, StepInfo(accepted, self.tries)

    def _propose(self, position: Array, rng: np.random.Generator) -> tuple[Array, float]:
        """Return a candidate and the log Hastings ratio, log q(current | candidate) - log q(candidate | current)."""
        is_random_walk = rng.random() < self.random_walk_share
        most = min(len(self.mixtures), _MOST_BLOCKS)
        moved = rng.permutation(len(self.mixtures))[: rng.integers(most // 3, most) + 1]
        untransformed = position.copy() if self.transform is None else np.linalg.solve(self.transform, position)
        blocks = np.split(untransformed, np.cumsum([mixture.dimension for mixture in self.mixtures])[:-1])
        log_ratio = 0.0
        for i in moved:
            mixture = self.mixtures[i]
            if is_random_walk:
                _, deviation = mixture.draw_parts(rng)
                blocks[i] += deviation * 2 / math.sqrt(len(blocks[i]) * len(moved))
            else:
                new = mixture.draw(rng)
                back, there = mixture.log_density(np.array([blocks[i], new]))
                log_ratio += back - there
                blocks[i] = new
        candidate = np.concatenate(blocks)
        return (candidate if self.transform is None else self.transform @ candidate), log_ratio
