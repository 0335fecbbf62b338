"""A chain as a sequence of segments, each a pure function of the state that the last one left."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference import metropolis
from ppdist.inference.mixture import Mixture
from ppdist.inference.modes import Mode
from ppdist.inference.streams import Purpose, generator
from ppdist.inference.target import Density

SEGMENT = 100  # draws between checkpoints
# Each accepted independence proposal forgets the start, and most are accepted.
BURN_IN = 40


@dataclass(frozen=True)
class ChainState:
    seed: int
    chain: int
    position: Array
    proposal: Mixture
    drawn: int = 0
    evaluations: int = 0

    def to_record(self) -> dict[str, Any]:
        return vars(self) | {"position": self.position.tolist(), "proposal": self.proposal.to_record()}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "ChainState":
        position, proposal = np.array(record["position"]), Mixture.from_record(record["proposal"])
        return replace(cls(**record), position=position, proposal=proposal)


def init(mode: Mode, proposal: Mixture, seed: int, chain: int) -> ChainState:
    """Start three times as far from the mode as the posterior is wide."""
    normals = generator(seed, Purpose.START, chain).standard_normal(len(mode.position))
    return ChainState(seed, chain, mode.position + 3 * np.linalg.cholesky(mode.covariance) @ normals, proposal)


def advance(density: Density, state: ChainState, draws: int) -> tuple[ChainState, dict[str, Array]]:
    """Run one segment towards `draws` kept draws, and return those of this segment."""
    drawn = min(state.drawn + SEGMENT, draws)
    steps = range(state.drawn + BURN_IN if state.drawn else 0, drawn + BURN_IN)
    current, kept = density(state.position), []
    for step in steps:
        rng = generator(state.seed, Purpose.STEP, state.chain, step)
        current, accepted = metropolis.step(density, state.proposal, current, rng)
        if step >= BURN_IN:
            kept.append(current.draw(rng) | {"lp": current.log_density, "accepted": accepted})
    after = replace(state, position=current.position, drawn=drawn, evaluations=state.evaluations + len(steps) + 1)
    return after, {name: np.array([draw[name] for draw in kept]) for name in kept[0]}
