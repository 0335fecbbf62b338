"""Rounds of importance sampling, as Dask tasks that each leave a checkpoint."""

from collections.abc import Callable, Sequence
from functools import partial

from ppdist.cluster.runner import Executor
from ppdist.inference.mcmc import adaptation
from ppdist.inference.mcmc.adaptation import BATCHES, CLOSING_ROUNDS, ROUNDS, SPARE_ROUNDS, Batch, Height, Sampled
from ppdist.inference.mcmc.mixture import Mixture
from ppdist.inference.modes import Mode
from ppdist.io.stores.store import Store
from ppdist.jobs.fitting.checkpoints import checkpointed
from ppdist.progress import meter


def sample(
    executor: Executor, store: Store, height: Height, modes: Sequence[Mode], seed: int, *, closing: bool = False
) -> Sampled:
    """The rounds explore. Any closing ones then aim at the posterior itself, for points that are worth drawing.

    Without those the points are to make the chains' proposal, and exploring goes on while they are too thin for it.
    """

    def rounds(title: str, count: int, sampled: Sampled, choose: Callable[[Sampled], Mixture | None]) -> Sampled:
        last = sampled.rounds + count
        with meter(title, count * BATCHES) as advance:
            while sampled.rounds < last and (proposal := choose(sampled)) is not None:
                numbers = range(sampled.rounds * BATCHES, (sampled.rounds + 1) * BATCHES)
                work = {f"tuning/{n}": partial(adaptation.explore, height, proposal, seed, n) for n in numbers}
                records = checkpointed(executor, store, work, advance)
                sampled = sampled.with_round(proposal, [Batch.from_record(record) for record in records])
            advance((last - sampled.rounds) * BATCHES)
        return sampled

    def exploring(sampled: Sampled) -> Mixture | None:
        if not sampled.rounds:
            return adaptation.first_proposal(modes)
        return None if adaptation.is_tuned(modes, sampled) else sampled.exploring()

    sampled = rounds("Tuning", ROUNDS, Sampled.nothing(len(modes[0].position)), exploring)
    if closing:
        return rounds("Weighing", CLOSING_ROUNDS, sampled, Sampled.fitted)
    if adaptation.is_tuned(modes, sampled):
        return sampled
    return rounds("Tuning further", SPARE_ROUNDS, sampled, exploring)
