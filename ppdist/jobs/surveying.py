"""The design over the kernel parameters, as waves of Dask tasks that each leave a checkpoint."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

from ppdist.inference.laplace.gaussian import GaussianMarginal
from ppdist.inference.laplace.search import find_modes, marginals_disagree
from ppdist.inference.laplace.surface import Surface
from ppdist.inference.laplace.survey import Readings, Request, Survey, read
from ppdist.inference.latent.target import LatentTarget, Refine
from ppdist.inference.marginal import Marginal
from ppdist.inference.modes import climb
from ppdist.inference.target import Target
from ppdist.io.fingerprint import digest
from ppdist.io.store import Store
from ppdist.jobs.checkpoints import checkpointed
from ppdist.jobs.progress import Advance, meter
from ppdist.jobs.runner import Executor

POINTS_PER_BLOCK = 110  # typically, the search for the mode included
_TASK_OPERATIONS, _MOST_POINTS = 1e9, 12  # smaller tasks would be all overhead


def is_cheap(target: Target | LatentTarget) -> bool:
    return target.operations < _TASK_OPERATIONS


@dataclass(frozen=True)
class Surveyor:
    executor: Executor
    store: Store

    def gaussian(self, target: Target) -> tuple[GaussianMarginal, Surface, int]:
        """The marginal, its surface, and the evaluations that it took."""
        marginal, cheap = GaussianMarginal(target), is_cheap(target)
        with _progress(marginal) as advance:
            survey = self._survey("design", marginal, target.operations, advance)
            modes = find_modes(survey, marginal, cheap=cheap)
            return marginal, Surface.around(modes, survey, marginal.blocks, cheap=cheap), len(survey)

    def latent(self, target: LatentTarget) -> tuple[LatentTarget, Surface, int]:
        """The same. Laplace's normal is refined only if that makes a difference around the mode."""
        refined, cheap = replace(target, refining=Refine.EVERYWHERE), is_cheap(target)
        with _progress(target) as advance:
            first = survey = self._survey("design", target, target.operations, advance)
            second = self._survey("refined", refined, target.operations, advance)
            modes = find_modes(first, target, cheap=cheap)
            if marginals_disagree(first, second, modes[0], cheap=cheap):
                target, survey, modes = (
                    refined,
                    second,
                    [climb(second.heights, modes[0].position, target.blocks), *modes],
                )
            return target, Surface.around(modes, survey, target.blocks, cheap=cheap), len(first) + len(second)

    def _survey(self, folder: str, marginal: Marginal, operations: float, advance: Advance) -> Survey:
        size = min(math.ceil(_TASK_OPERATIONS / operations), _MOST_POINTS)

        def read_wave(requests: list[Request]) -> list[Readings]:
            batches = (requests[start : start + size] for start in range(0, len(requests), size))
            work = {f"{folder}/{digest(*(at for at, _ in part))}": partial(read, marginal, part) for part in batches}
            records = checkpointed(self.executor, self.store, work, lambda done: None)
            advance(len(requests))
            return [Readings(**record) for record in records]

        return Survey(read_wave)


@contextmanager
def _progress(marginal: Marginal) -> Iterator[Advance]:
    """The design's size is known only when it ends, so the bar slows down as it nears its own end."""
    evaluated = shown = 0
    with meter("Exploring", 100) as advance:

        def count(points: int) -> None:
            nonlocal evaluated, shown
            evaluated += points
            share = int(99 * math.tanh(evaluated / (POINTS_PER_BLOCK * len(marginal.blocks))))
            advance(share - shown)
            shown = share

        yield count
        advance(100 - shown)
