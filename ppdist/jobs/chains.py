"""A fit as Dask tasks: searches for the mode, rounds that tune the proposal, then the chains' segments.

Every task leaves a checkpoint, and only those without one are run.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from distributed import Client

from ppdist.inference import adaptation, chain
from ppdist.inference.adaptation import BATCH_SIZE, BATCHES, ROUNDS, Batch
from ppdist.inference.chain import ChainState
from ppdist.inference.mixture import Mixture
from ppdist.inference.modes import STARTS, Mode, climb
from ppdist.inference.target import Target
from ppdist.io.posterior_store import PosteriorWriter
from ppdist.io.store import Store
from ppdist.jobs import runner
from ppdist.jobs.progress import Advance, meter
from ppdist.jobs.runner import Executor
from ppdist.jobs.shards import placed


def run_chains(client: Client, target: Target, writer: PosteriorWriter, seed: int) -> int:
    """Fill the store with draws. Returns the number of likelihood evaluations that they took in all."""
    with placed(client, target) as (executor, target):
        with meter("Tuning", len(STARTS) + ROUNDS * BATCHES) as advance:
            starts = (target.coordinates.start(*start) for start in STARTS)
            searches = {f"modes/{n}": partial(climb, target, start) for n, start in enumerate(starts)}
            modes = [Mode.from_record(record) for record in _checkpointed(executor, writer.store, searches, advance)]
            proposal, batches = _tune(executor, target, writer.store, modes, seed, advance)
            advance(ROUNDS * BATCHES - batches)
        states = [
            writer.last_state(number) or chain.init(modes[number % len(modes)], proposal, seed, number)
            for number in range(writer.chains)
        ]
        states = _sample(executor, target, writer, states)
    return sum(mode.evaluations for mode in modes) + batches * BATCH_SIZE + sum(state.evaluations for state in states)


def _tune(
    executor: Executor, target: Target, store: Store, modes: list[Mode], seed: int, advance: Advance
) -> tuple[Mixture, int]:
    """The chains' proposal, and the number of batches that it took."""
    proposals, batches, tuned = [adaptation.first_proposal(modes)], list[Batch](), False
    while not tuned:
        numbers = range(len(batches), len(batches) + BATCHES)
        work = {f"tuning/{n}": partial(adaptation.explore, target, proposals[-1], seed, n) for n in numbers}
        batches += map(Batch.from_record, _checkpointed(executor, store, work, advance))
        tuned = adaptation.is_tuned(modes, batches)
        proposals.append(adaptation.next_proposal(proposals, batches, final=tuned))
    return proposals[-1], len(batches)


def _warm_up(store: Store, key: str, work: Callable[[], Mode | Batch]) -> tuple[str, Any]:
    record = work().to_record()
    store.put_record(key, record)
    return key, record


def _checkpointed(executor: Executor, store: Store, work: dict[str, Any], advance: Advance) -> Iterable[Any]:
    """The record of each piece of work, in order: from the store, or else by doing it."""
    records = {key: store.record(key) for key in work}
    tasks = [partial(_warm_up, store, key, work[key]) for key in work if records[key] is None]
    advance(len(work) - len(tasks))
    for key, record in runner.run(executor, tasks):
        records[key] = record
        advance(1)
    return records.values()


def _segment(target: Target, writer: PosteriorWriter, state: ChainState) -> ChainState:
    after, draws = chain.advance(target, state, writer.draws)
    writer.put_segment(after, draws)
    return after


def _sample(executor: Executor, target: Target, writer: PosteriorWriter, states: list[ChainState]) -> list[ChainState]:
    def task_for(state: ChainState) -> runner.Task | None:
        return partial(_segment, target, writer, state) if state.drawn < writer.draws else None

    tasks = [task for state in states if (task := task_for(state))]
    with meter("Sampling", writer.chains * writer.draws, sum(state.drawn for state in states)) as advance:
        for state in runner.run(executor, tasks, task_for):
            advance(state.drawn - states[state.chain].drawn)
            states[state.chain] = state
    return states
