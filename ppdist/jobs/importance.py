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


def sample(executor: Executor, store: Store, height: Height, modes: Sequence[Mode], seed: int) -> Sampled:
    proposals, batches = [adaptation.first_proposal(modes)], list[Batch]()
    with meter("Tuning", ROUNDS * BATCHES) as advance:
        while True:
            numbers = range(len(batches), len(batches) + BATCHES)
            work = {f"tuning/{n}": partial(adaptation.explore, height, proposals[-1], seed, n) for n in numbers}
            batches += map(Batch.from_record, checkpointed(executor, store, work, advance))
            sampled = Sampled.of(proposals, batches)
            if adaptation.is_tuned(modes, batches):
                advance(ROUNDS * BATCHES - len(batches))
                return sampled
            proposals.append(sampled.exploring())
