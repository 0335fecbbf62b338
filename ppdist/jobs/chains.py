"""Chains as Dask tasks: first the searches for a mode, then one task for each segment."""

from functools import partial

from distributed import Client

from ppdist.inference import chain
from ppdist.inference.chain import ChainState
from ppdist.inference.modes import STARTS, Mode, climb
from ppdist.inference.target import Target
from ppdist.io.posterior_store import PosteriorWriter
from ppdist.jobs import runner
from ppdist.jobs.progress import meter


def _search(target: Target, writer: PosteriorWriter, start: int) -> tuple[int, Mode]:
    mode = climb(target, target.coordinates.start(*STARTS[start]))
    writer.put_mode(start, mode)
    return start, mode


def _segment(target: Target, writer: PosteriorWriter, state: ChainState) -> tuple[ChainState, int]:
    after, draws = chain.advance(target, state, writer.draws)
    writer.put_segment(after, draws)
    return after, after.drawn - state.drawn


def find_modes(client: Client, target: Target, writer: PosteriorWriter) -> list[Mode]:
    modes = {start: mode for start in range(len(STARTS)) if (mode := writer.mode(start))}
    tasks = [partial(_search, target, writer, start) for start in range(len(STARTS)) if start not in modes]
    with meter("Finding the mode", len(STARTS), len(modes)) as advance:
        for start, mode in runner.run(client, tasks):
            modes[start] = mode
            advance(1)
    return [modes[start] for start in sorted(modes)]


def sample(client: Client, target: Target, writer: PosteriorWriter, modes: list[Mode], seed: int) -> list[ChainState]:
    """Run every chain from its last checkpoint to its last draw."""
    states = [writer.last_state(number) or chain.init(modes, seed, number) for number in range(writer.chains)]

    def task_for(state: ChainState) -> runner.Task | None:
        return partial(_segment, target, writer, state) if state.drawn < writer.draws else None

    tasks = [task for state in states if (task := task_for(state))]
    with meter("Tuning and sampling", writer.chains * writer.draws, sum(state.drawn for state in states)) as advance:
        for state, drawn in runner.run(client, tasks, lambda result: task_for(result[0])):
            states[state.chain] = state
            advance(drawn)
    return states
