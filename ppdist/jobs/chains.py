"""MCMC as Dask tasks: those that tune the proposal, then the chains' segments. Every task leaves a checkpoint."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ppdist.inference import adaptation, chain
from ppdist.inference.adaptation import BATCH_SIZE, BATCHES, ROUNDS, Batch
from ppdist.inference.chain import ChainState, CollapsedSampler, Sampler
from ppdist.inference.laplace.proposal import proposal_from
from ppdist.inference.latent.sampler import LatentSampler
from ppdist.inference.latent.target import LatentTarget
from ppdist.inference.metropolis import Proposal
from ppdist.inference.modes import STARTS, Mode
from ppdist.inference.target import Target
from ppdist.io.posterior_store import PosteriorWriter
from ppdist.io.store import Store
from ppdist.jobs import runner
from ppdist.jobs.checkpoints import checkpointed
from ppdist.jobs.progress import meter
from ppdist.jobs.runner import Executor
from ppdist.jobs.surveying import Surveyor


def run_chains(executor: Executor, target: Target | LatentTarget, writer: PosteriorWriter, seed: int) -> dict[str, Any]:
    """Fill the store with draws. Returns what else is to be recorded."""
    sampler: Sampler
    if isinstance(target, LatentTarget):
        target, surface, evaluations = Surveyor(executor, writer.store).latent(target)
        sampler, modes, proposal = LatentSampler(target, surface), surface.modes, proposal_from(surface, seed)
    elif len(target.coordinates.sizes) > 1:  # too many dimensions for importance sampling to learn
        _, surface, evaluations = Surveyor(executor, writer.store).gaussian(target)
        sampler, proposal = CollapsedSampler(target), proposal_from(surface, seed, leading_score=True)
        modes = [
            replace(m, position=np.append(0, m.position), covariance=block_diag(1, m.covariance)) for m in surface.modes
        ]
    else:
        sampler, (modes, proposal, evaluations) = CollapsedSampler(target), _tune(executor, target, writer.store, seed)
    states = [
        writer.last_state(number) or chain.init(modes[number % len(modes)], proposal, seed, number)
        for number in range(writer.chains)
    ]
    return {"evaluations": evaluations + sum(state.evaluations for state in _sample(executor, sampler, writer, states))}


def _tune(executor: Executor, target: Target, store: Store, seed: int) -> tuple[list[Mode], Proposal, int]:
    """For a Gaussian response: the modes, the chains' proposal, and the number of evaluations that they took."""
    with meter("Tuning", len(STARTS) + ROUNDS * BATCHES) as advance:
        searches = {f"modes/{n}": partial(adaptation.search, target, target.start(*at)) for n, at in enumerate(STARTS)}
        modes = [Mode.from_record(record) for record in checkpointed(executor, store, searches, advance)]
        proposals, batches, final = [adaptation.first_proposal(modes)], list[Batch](), False
        while not final:
            numbers = range(len(batches), len(batches) + BATCHES)
            work = {f"tuning/{n}": partial(adaptation.explore, target, proposals[-1], seed, n) for n in numbers}
            batches += map(Batch.from_record, checkpointed(executor, store, work, advance))
            final = adaptation.is_tuned(modes, batches)
            proposals.append(adaptation.next_proposal(proposals, batches, final=final))
        advance(ROUNDS * BATCHES - len(batches))
    return modes, Proposal([proposals[-1]]), sum(mode.evaluations for mode in modes) + len(batches) * BATCH_SIZE


def _segment(sampler: Sampler, writer: PosteriorWriter, state: ChainState) -> ChainState:
    after, draws = chain.advance(sampler, state, writer.draws)
    writer.put_segment(after.chain, after.drawn, draws, after.to_record())
    return after


def _sample(
    executor: Executor, sampler: Sampler, writer: PosteriorWriter, states: list[ChainState]
) -> list[ChainState]:
    def task_for(state: ChainState) -> runner.Task | None:
        return partial(_segment, sampler, writer, state) if state.drawn < writer.draws else None

    tasks = [task for state in states if (task := task_for(state))]
    with meter("Sampling", writer.chains * writer.draws, sum(state.drawn for state in states)) as advance:
        for state in runner.run(executor, tasks, task_for):
            advance(state.drawn - states[state.chain].drawn)
            states[state.chain] = state
    return states
