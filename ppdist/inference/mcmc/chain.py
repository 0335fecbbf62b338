"""A chain as a sequence of segments, each a pure function of the state that the last one left."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.mcmc.metropolis import Scored
from ppdist.inference.modes import Mode
from ppdist.inference.streams import Purpose, generator
from ppdist.inference.targets.gaussian import Density, Evaluation

SEGMENT = 100  # draws between checkpoints


class Mover(Protocol):
    """Moves the kernel parameters."""

    def move(self, density: Callable[[Array], Any], current: Any, rng: np.random.Generator) -> tuple[Any, bool, int]:
        """The next point of `density`, whether it is a new one, and the evaluations that it took."""


class Walker(Protocol):
    """Where a chain is, with whatever makes its next step cheap."""

    @property
    def at(self) -> Scored: ...

    @property
    def memory(self) -> Any:
        """As JSON values: what it takes, besides the position, to go on from here."""

    def step(self, rng: np.random.Generator, warm_up: int | None) -> tuple["Walker", bool, int]:
        """As a `Mover`'s. It may adapt while `warm_up` counts the steps."""

    def draw(self, rng: np.random.Generator) -> dict[str, Any]: ...


class Sampler(Protocol):
    @property
    def burn_in(self) -> int: ...

    def resume(self, position: Array, memory: Any) -> Walker:
        """`memory` is None at the start."""


@dataclass(frozen=True)
class CollapsedSampler:
    """For a density that has integrated everything but the position out."""

    density: Density
    mover: Mover
    burn_in = 40  # each accepted move all but forgets the start, and most are accepted

    def resume(self, position: Array, memory: Any) -> "_CollapsedWalker":
        return _CollapsedWalker(self, self.density(position))


@dataclass(frozen=True)
class _CollapsedWalker:
    sampler: CollapsedSampler
    at: Evaluation
    memory = None

    def step(self, rng: np.random.Generator, warm_up: int | None) -> tuple[Walker, bool, int]:
        at, accepted, evaluations = self.sampler.mover.move(self.sampler.density, self.at, rng)
        return replace(self, at=at), accepted, evaluations

    def draw(self, rng: np.random.Generator) -> dict[str, Any]:
        return self.at.draw(rng)


@dataclass(frozen=True)
class ChainState:
    seed: int
    chain: int
    position: Array
    memory: Any = None
    drawn: int = 0
    evaluations: int = 0

    def to_record(self) -> dict[str, Any]:
        return vars(self) | {"position": self.position.tolist()}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "ChainState":
        return replace(cls(**record), position=np.array(record["position"]))


def dispersed(modes: Sequence[Mode], blocks: int, seed: int, chain: int) -> Array:
    """A start three times as far from a mode as the posterior is wide, or less if many blocks must find their way."""
    mode = modes[chain % len(modes)]
    normals = generator(seed, Purpose.START, chain).standard_normal(len(mode.position))
    return mode.position + (3 if blocks == 1 else 1.5) * np.linalg.cholesky(mode.covariance) @ normals


def advance(sampler: Sampler, state: ChainState, draws: int) -> tuple[ChainState, dict[str, Array]]:
    """Run one segment towards `draws` kept draws, and return those of this segment."""
    drawn, burn_in = min(state.drawn + SEGMENT, draws), sampler.burn_in
    steps = range(state.drawn + burn_in if state.drawn else 0, drawn + burn_in)
    walker, kept, evaluations = sampler.resume(state.position, state.memory), [], state.evaluations + 1
    for step in steps:
        rng = generator(state.seed, Purpose.STEP, state.chain, step)
        walker, accepted, taken = walker.step(rng, step if step < burn_in else None)
        evaluations += taken
        if step >= burn_in:
            kept.append(walker.draw(rng) | {"lp": walker.at.log_density, "accepted": accepted})
    after = replace(state, position=walker.at.position, memory=walker.memory, drawn=drawn, evaluations=evaluations)
    return after, {name: np.array([draw[name] for draw in kept]) for name in kept[0]}
