"""A chain as a sequence of segments, each a pure function of the state that the last one left.

A step's random numbers come from the seed, the chain and the step's number alone. A segment that runs twice, or
on another machine, therefore gives the same draws.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference import adaptation, metropolis
from ppdist.inference.adaptation import Round
from ppdist.inference.mixture import Mixture
from ppdist.inference.modes import Mode
from ppdist.inference.target import Density

SEGMENT = 100  # steps between checkpoints


@dataclass(frozen=True)
class ChainState:
    seed: int
    chain: int
    position: Array
    proposal: Mixture
    rounds: tuple[Round, ...] | None  # of warm-up so far; None once it is over
    warm_up: int = 0  # steps
    drawn: int = 0
    evaluations: int = 0

    @property
    def steps(self) -> int:
        return self.warm_up + self.drawn

    def to_record(self) -> dict[str, Any]:
        return vars(self) | {
            "position": self.position.tolist(),
            "proposal": self.proposal.to_record(),
            "rounds": None if self.rounds is None else [past.to_record() for past in self.rounds],
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "ChainState":
        rounds = None if record["rounds"] is None else tuple(map(Round.from_record, record["rounds"]))
        position, proposal = np.array(record["position"]), Mixture.from_record(record["proposal"])
        return replace(cls(**record), position=position, proposal=proposal, rounds=rounds)


def _generator(seed: int, chain: int, step: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(chain, step)))


def init(modes: Sequence[Mode], seed: int, chain: int) -> ChainState:
    """Start near the chain's own mode, three times as far out as the posterior is wide."""
    mode = modes[chain % len(modes)]
    normals = _generator(seed, chain, 0).standard_normal(len(mode.position))
    position = mode.position + 3 * np.linalg.cholesky(mode.covariance) @ normals
    return ChainState(seed, chain, position, adaptation.first_proposal(modes), ())


def advance(density: Density, state: ChainState, draws: int) -> tuple[ChainState, dict[str, Array]]:
    """Run one segment towards `draws` kept draws. Returns those of this segment: none during warm-up."""
    warming = state.rounds is not None
    length = SEGMENT if warming else min(SEGMENT, draws - state.drawn)
    current = density(state.position)
    tried, kept = [], []
    for number in range(state.steps + 1, state.steps + length + 1):
        rng = _generator(state.seed, state.chain, number)
        current, move = metropolis.step(density, state.proposal, current, rng)
        if not warming:
            kept.append(current.draw(rng) | {"lp": current.log_density, "accepted": move.accepted})
        elif move.independent:
            tried.append((move.candidate.position, max(move.candidate.log_density, -1e300)))
    state = replace(state, position=current.position, evaluations=state.evaluations + length + 1)
    if state.rounds is None:
        return replace(state, drawn=state.drawn + length), {key: np.array([k[key] for k in kept]) for key in kept[0]}
    rounds = (*state.rounds, Round(state.proposal, *map(np.array, zip(*tried, strict=True))))
    return replace(
        state,
        proposal=adaptation.next_proposal(rounds),
        rounds=None if adaptation.is_tuned(rounds) else rounds,
        warm_up=state.warm_up + length,
    ), {}
