"""A chain as a sequence of segments, each a pure function of the state that the last one left."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference import metropolis
from ppdist.inference.metropolis import Proposal, Scored
from ppdist.inference.modes import Mode
from ppdist.inference.streams import Purpose, generator
from ppdist.inference.target import Density, Evaluation

SEGMENT = 100  # draws between checkpoints


class Walker(Protocol):
    """Where a chain is, with whatever makes its next step cheap."""

    @property
    def at(self) -> Scored: ...

    @property
    def memory(self) -> Any:
        """As JSON values: what it takes, besides the position, to go on from here."""

    def step(self, proposal: Proposal, rng: np.random.Generator, warm_up: int | None) -> tuple["Walker", bool]:
        """It may adapt while `warm_up` counts the steps. Also returns whether the position is a new one."""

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
    burn_in = 40  # each accepted independence proposal forgets the start, and most are accepted

    def resume(self, position: Array, memory: Any) -> "_CollapsedWalker":
        return _CollapsedWalker(self.density, self.density(position))


@dataclass(frozen=True)
class _CollapsedWalker:
    density: Density
    at: Evaluation
    memory = None

    def step(self, proposal: Proposal, rng: np.random.Generator, warm_up: int | None) -> tuple[Walker, bool]:
        at, accepted = metropolis.step(self.density, proposal, self.at, rng)
        return replace(self, at=at), accepted

    def draw(self, rng: np.random.Generator) -> dict[str, Any]:
        return self.at.draw(rng)


@dataclass(frozen=True)
class ChainState:
    seed: int
    chain: int
    position: Array
    proposal: Proposal
    memory: Any = None
    drawn: int = 0
    evaluations: int = 0

    def to_record(self) -> dict[str, Any]:
        return vars(self) | {"position": self.position.tolist(), "proposal": self.proposal.to_record()}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "ChainState":
        position, proposal = np.array(record["position"]), Proposal.from_record(record["proposal"])
        return replace(cls(**record), position=position, proposal=proposal)


def init(mode: Mode, proposal: Proposal, seed: int, chain: int) -> ChainState:
    """Start three times as far from the mode as the posterior is wide, or less if many blocks must find their way."""
    normals = generator(seed, Purpose.START, chain).standard_normal(len(mode.position))
    distance = 3 if len(proposal.mixtures) == 1 else 1.5
    return ChainState(seed, chain, mode.position + distance * np.linalg.cholesky(mode.covariance) @ normals, proposal)


def advance(sampler: Sampler, state: ChainState, draws: int) -> tuple[ChainState, dict[str, Array]]:
    """Run one segment towards `draws` kept draws, and return those of this segment."""
    drawn, burn_in = min(state.drawn + SEGMENT, draws), sampler.burn_in
    steps = range(state.drawn + burn_in if state.drawn else 0, drawn + burn_in)
    walker, kept = sampler.resume(state.position, state.memory), []
    for step in steps:
        rng = generator(state.seed, Purpose.STEP, state.chain, step)
        walker, accepted = walker.step(state.proposal, rng, step if step < burn_in else None)
        if step >= burn_in:
            kept.append(walker.draw(rng) | {"lp": walker.at.log_density, "accepted": accepted})
    evaluations = state.evaluations + len(steps) * metropolis.tries(len(state.proposal.mixtures)) + 1
    after = replace(state, position=walker.at.position, memory=walker.memory, drawn=drawn, evaluations=evaluations)
    return after, {name: np.array([draw[name] for draw in kept]) for name in kept[0]}
