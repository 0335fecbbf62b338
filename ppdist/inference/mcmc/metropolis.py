"""Metropolis-Hastings with independence proposals, and a few local moves to leave tails that they underrate."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.mcmc.mixture import Mixture

_BLOCKS_PER_TRY = 3  # with more blocks than this, a step tries more than one move
_MOST_BLOCKS = 5  # that move at once; with more, too few candidates would be accepted


class Scored(Protocol):
    @property
    def position(self) -> Array: ...

    @property
    def log_density(self) -> float: ...


_Point = TypeVar("_Point", bound=Scored)


@dataclass(frozen=True)
class Proposal:
    """A `Mover`."""

    mixtures: list[Mixture]  # one for each block, in order
    stretch: Array | None = None  # from the blocks to the position, unless they are that already
    local_share: float = 0.05
    tries: int = 1  # for each draw

    def propose(self, position: Array, rng: np.random.Generator) -> tuple[Array, float]:
        """A candidate, and the log of the ratio between the chances of the way back and the way there."""
        local, count = rng.random() < self.local_share, len(self.mixtures)
        most = min(count, _MOST_BLOCKS)
        moved = rng.permutation(count)[: rng.integers(most // 3, most) + 1]
        unstretched = position.copy() if self.stretch is None else np.linalg.solve(self.stretch, position)
        blocks = np.split(unstretched, np.cumsum([mixture.means.shape[1] for mixture in self.mixtures])[:-1])
        log_ratio = 0.0
        for i in moved:
            if local:
                blocks[i] += self.mixtures[i].offset(rng)[1] * 2 / math.sqrt(len(blocks[i]) * len(moved))
            else:
                old, blocks[i] = blocks[i], self.mixtures[i].draw(rng)
                log_ratio += np.subtract(*self.mixtures[i].log_density(np.array([old, blocks[i]])))
        return np.concatenate(blocks) if self.stretch is None else self.stretch @ np.concatenate(blocks), log_ratio

    def move(
        self, density: Callable[[Array], _Point], current: _Point, rng: np.random.Generator
    ) -> tuple[_Point, bool, int]:
        moved = not self.mixtures  # where there is no position, nothing is refused
        for _ in range(self.tries):
            position, log_ratio = self.propose(current.position, rng)
            candidate = density(position)
            if -rng.exponential() < candidate.log_density - current.log_density + log_ratio:
                current, moved = candidate, True
        return current, moved, self.tries


def tries_for_blocks(blocks: int) -> int:
    """The evaluations that one step takes."""
    return math.ceil(blocks / _BLOCKS_PER_TRY)
