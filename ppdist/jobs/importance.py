"""Rounds of importance sampling, as Dask tasks that each leave a checkpoint."""

from collections.abc import Sequence
from functools import partial

from ppdist.inference import adaptation
from ppdist.inference.adaptation import BATCHES, CLOSING_ROUNDS, ROUNDS, SPARE_ROUNDS, Batch, Height, Sampled
from ppdist.inference.mixture import Mixture
from ppdist.inference.modes import Mode
from ppdist.io.store import Store
from ppdist.jobs.checkpoints import checkpointed
from ppdist.jobs.progress import Advance, meter
from ppdist.jobs.runner import Executor


def sample(
    executor: Executor, store: Store, height: Height, modes: Sequence[Mode], seed: int, *, closing: bool = False
) -> Sampled:
    """The rounds explore. Any closing ones then aim at the posterior itself, for points that are worth drawing.

    Without those the points are to make the chains' proposal, and exploring goes on while they are too thin for it.
    """
    proposals, batches, closing_rounds = list[Mixture](), list[Batch](), CLOSING_ROUNDS if closing else 0

    def one_round(proposal: Mixture, advance: Advance) -> Sampled:
        numbers = range(len(batches), len(batches) + BATCHES)
        work = {f"tuning/{n}": partial(adaptation.explore, height, proposal, seed, n) for n in numbers}
        batches.extend(map(Batch.from_record, checkpointed(executor, store, work, advance)))
        proposals.append(proposal)
        return Sampled.of(proposals, batches)

    with meter("Tuning", total := (ROUNDS + closing_rounds) * BATCHES) as advance:
        sampled = one_round(adaptation.first_proposal(modes), advance)
        while not adaptation.is_tuned(modes, batches):
            sampled = one_round(sampled.exploring(), advance)
        for _ in range(closing_rounds):
            sampled = one_round(sampled.fitted(), advance)
        advance(total - len(batches))
    if not closing and len(proposals) == ROUNDS and sampled.is_thin:
        with meter("Tuning further", SPARE_ROUNDS * BATCHES) as advance:
            while sampled.is_thin and len(proposals) < ROUNDS + SPARE_ROUNDS:
                sampled = one_round(sampled.exploring(), advance)
            advance((ROUNDS + SPARE_ROUNDS) * BATCHES - len(batches))
    return sampled
