"""A chain as a sequence of segments, each a pure function of the checkpoint that the last one left."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.mcmc.sampler import Sampler
from ppdist.inference.streams import Purpose, generator

SEGMENT = 100  # the draws between checkpoints, and in each chunk of a store


@dataclass(frozen=True)
class ChainState:
    """All that it takes to go on with a chain."""

    seed: int
    chain: int  # its number
    position: Array  # in the sampler's coordinates, whose order is part of the stored format
    memory: Any = None  # from `Sampler.encode_memory`
    drawn: int = 0  # the draws so far, after burn-in
    evaluations: int = 0  # of the target, so far


def encode_chain_state(state: ChainState) -> dict[str, Any]:
    return {
        "seed": state.seed,
        "chain": state.chain,
        "position": state.position.tolist(),
        "memory": state.memory,
        "drawn": state.drawn,
        "evaluations": state.evaluations,
    }


def decode_chain_state(record: dict[str, Any]) -> ChainState:
    return ChainState(
        seed=record["seed"],
        chain=record["chain"],
        position=np.array(record["position"]),
        memory=record["memory"],
        drawn=record["drawn"],
        evaluations=record["evaluations"],
    )


def advance(sampler: Sampler[Any], checkpoint: ChainState, draws: int) -> tuple[ChainState, dict[str, Array]]:
    """Run one segment of a chain that is to have `draws` in all. Returns the next checkpoint and the new draws.

    The first segment includes the burn-in.
    """
    burn_in = sampler.burn_in
    drawn = min(checkpoint.drawn + SEGMENT, draws)
    first_step = checkpoint.drawn + burn_in if checkpoint.drawn else 0
    state = sampler.init(checkpoint.position, checkpoint.memory)
    evaluations = checkpoint.evaluations + 1
    segment = []
    for step in range(first_step, drawn + burn_in):
        rng = generator(checkpoint.seed, Purpose.STEP, checkpoint.chain, step)
        state, info = sampler.step(state, rng, step if step < burn_in else None)
        evaluations += info.evaluations
        if step >= burn_in:
            segment.append(sampler.draw(state, rng) | {"lp": state.log_density, "accepted": info.accepted})
    memory = sampler.encode_memory(state)
    after = replace(checkpoint, position=state.position, memory=memory, drawn=drawn, evaluations=evaluations)
    return after, {name: np.array([draw[name] for draw in segment]) for name in segment[0]}
