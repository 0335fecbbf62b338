"""Rounds of importance sampling, as Dask tasks that each leave a checkpoint."""

from collections.abc import Sequence
from functools import partial

from ppdist.inference import adaptation
from ppdist.inference.adaptation import BATCHES, ROUNDS, Batch, Height, Sampled
from ppdist.inference.modes import Mode
from ppdist.io.store import Store
from ppdist.jobs.checkpoints import checkpointed
from ppdist.jobs.progress import meter
from ppdist.jobs.runner import Executor


def sample(
    executor: Executor, store: Store, height: Height, modes: Sequence[Mode], seed: int, *, closing_rounds: int = 0
) -> Sampled:
    """The rounds explore. Any closing ones then aim at the posterior itself, for points that are worth drawing."""
    proposals, batches = [adaptation.first_proposal(modes)], list[Batch]()
    with meter("Tuning", total := (ROUNDS + closing_rounds) * BATCHES) as advance:

        def one_round() -> Sampled:
            numbers = range(len(batches), len(batches) + BATCHES)
            work = {f"tuning/{n}": partial(adaptation.explore, height, proposals[-1], seed, n) for n in numbers}
            batches.extend(map(Batch.from_record, checkpointed(executor, store, work, advance)))
            return Sampled.of(proposals, batches)

        sampled = one_round()
        while not adaptation.is_tuned(modes, batches):
            proposals.append(sampled.exploring())
            sampled = one_round()
        for _ in range(closing_rounds):
            proposals.append(sampled.fitted())
            sampled = one_round()
        advance(total - len(batches))
    return sampled
