"""A fit by MCMC: the tuning, and then the chains' segments as tasks that each leave a checkpoint."""

from functools import partial
from typing import Any

from ppdist.cluster import runner
from ppdist.inference.mcmc import chain
from ppdist.inference.mcmc.chain import ChainState
from ppdist.inference.mcmc.sampler import Sampler
from ppdist.inference.registry import tuner_of
from ppdist.inference.targets.target import Target
from ppdist.io.stores.posterior_writer import PosteriorWriter
from ppdist.jobs.fitting.stages import StoredStages
from ppdist.progress import meter


def run_chains(executor: runner.Executor, target: Target, writer: PosteriorWriter, seed: int) -> dict[str, Any]:
    """Fill the store with draws. Returns the attributes that the store is to get besides."""
    tuned = tuner_of(target).tune(StoredStages(executor, writer.store), seed)
    states = [writer.last_state(n) or ChainState(seed, n, tuned.start(n)) for n in range(writer.chains)]

    def next_task(state: ChainState) -> runner.Task | None:
        return partial(_segment, tuned.sampler, writer, state) if state.drawn < writer.draws else None

    tasks = [task for task in map(next_task, states) if task is not None]
    with meter("Sampling", writer.chains * writer.draws, sum(state.drawn for state in states)) as advance:
        for state in runner.run(executor, tasks, next_task):
            advance(state.drawn - states[state.chain].drawn)
            states[state.chain] = state
    return {"evaluations": tuned.evaluations + sum(state.evaluations for state in states)}


def _segment(sampler: Sampler[Any], writer: PosteriorWriter, state: ChainState) -> ChainState:
    after, draws = chain.advance(sampler, state, writer.draws)
    writer.put_segment(after.chain, after.drawn, draws, chain.encode_chain_state(after))
    return after
