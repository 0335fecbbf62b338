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


def run_chains(client: Client, target: Target, writer: PosteriorWriter, seed: int) -> int:
    """Fill the store with draws. Returns the number of likelihood evaluations that they took in all."""
    with meter("Tuning", len(STARTS) + ROUNDS * BATCHES) as advance:
        searches = {f"modes/{n}": partial(climb, target, target.coordinates.start(*s)) for n, s in enumerate(STARTS)}
        modes = [Mode.from_record(record) for record in _checkpointed(client, writer.store, searches, advance)]
        proposal = _tune(client, target, writer.store, modes, seed, advance)
    states = [
        writer.last_state(number) or chain.init(modes[number % len(modes)], proposal, seed, number)
        for number in range(writer.chains)
    ]
    states = _sample(client, target, writer, states)
    tuning = sum(mode.evaluations for mode in modes) + ROUNDS * BATCHES * BATCH_SIZE
    return tuning + sum(state.evaluations for state in states)


def _tune(client: Client, target: Target, store: Store, modes: list[Mode], seed: int, advance: Advance) -> Mixture:
    proposals, batches = [adaptation.first_proposal(modes)], list[Batch]()
    for _ in range(ROUNDS):
        numbers = range(len(batches), len(batches) + BATCHES)
        work = {f"tuning/{n}": partial(adaptation.explore, target, proposals[-1], seed, n) for n in numbers}
        batches += map(Batch.from_record, _checkpointed(client, store, work, advance))
        proposals.append(adaptation.next_proposal(proposals, batches))
    return proposals[-1]


def _warm_up(store: Store, key: str, work: Callable[[], Mode | Batch]) -> tuple[str, Any]:
    record = work().to_record()
    store.put_record(key, record)
    return key, record


def _checkpointed(client: Client, store: Store, work: dict[str, Any], advance: Advance) -> Iterable[Any]:
    """The record of each piece of work, in order: from the store, or else by doing it."""
    records = {key: store.record(key) for key in work}
    tasks = [partial(_warm_up, store, key, work[key]) for key in work if records[key] is None]
    advance(len(work) - len(tasks))
    for key, record in runner.run(client, tasks):
        records[key] = record
        advance(1)
    return records.values()


def _segment(target: Target, writer: PosteriorWriter, state: ChainState) -> ChainState:
    after, draws = chain.advance(target, state, writer.draws)
    writer.put_segment(after, draws)
    return after


def _sample(client: Client, target: Target, writer: PosteriorWriter, states: list[ChainState]) -> list[ChainState]:
    def task_for(state: ChainState) -> runner.Task | None:
        return partial(_segment, target, writer, state) if state.drawn < writer.draws else None

    tasks = [task for state in states if (task := task_for(state))]
    with meter("Sampling", writer.chains * writer.draws, sum(state.drawn for state in states)) as advance:
        for state in runner.run(client, tasks, task_for):
            advance(state.drawn - states[state.chain].drawn)
            states[state.chain] = state
    return states
