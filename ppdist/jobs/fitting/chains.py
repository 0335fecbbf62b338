"""MCMC as Dask tasks: the chains' segments, each of which leaves a checkpoint."""

from functools import partial
from typing import Any

from ppdist.cluster import runner
from ppdist.cluster.runner import Executor
from ppdist.inference.mcmc import chain
from ppdist.inference.mcmc.chain import ChainState, Sampler
from ppdist.io.stores.posterior_writer import PosteriorWriter
from ppdist.jobs.fitting.targets import AnyTarget
from ppdist.jobs.fitting.tuning import tune
from ppdist.progress import meter


def run_chains(executor: Executor, target: AnyTarget, writer: PosteriorWriter, seed: int) -> dict[str, Any]:
    """Fill the store with draws. Returns what else is to be recorded."""
    tuned = tune(executor, writer.store, target, seed)
    states = [writer.last_state(n) or ChainState(seed, n, tuned.start(n)) for n in range(writer.chains)]
    states = _sample(executor, tuned.sampler, writer, states)
    return {"evaluations": tuned.evaluations + sum(state.evaluations for state in states)}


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
