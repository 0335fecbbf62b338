"""The design over the kernel parameters, as waves of Dask tasks that each leave a checkpoint."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ppdist.cluster.runner import Executor
from ppdist.core.jit import Array
from ppdist.inference.laplace.approximation import Approximation
from ppdist.inference.laplace.evaluation_cache import EvaluationCache, KnotRequest, Readings, read
from ppdist.inference.laplace.refinement import gradients_disagree, marginals_disagree
from ppdist.inference.laplace.search import Summit, ascend, curvature_at, find_modes
from ppdist.inference.laplace.surface import Surface
from ppdist.inference.laplace.variational import VariationalGaussian
from ppdist.inference.latent.target import LatentTarget, Refine
from ppdist.inference.modes import STARTS, climb
from ppdist.inference.targets.marginal import Marginal, Slice
from ppdist.inference.targets.outcomes import OutcomesTarget
from ppdist.io.files.fingerprint import digest
from ppdist.io.stores.store import Store
from ppdist.jobs.fitting.checkpoints import checkpointed
from ppdist.jobs.fitting.targets import AnyTarget, marginal_of
from ppdist.progress import Advance, meter

_POINTS_PER_BLOCK, _POINTS_PER_PARAMETER = 110, 12  # typically, the search for the mode included
_TASK_OPERATIONS, _MOST_POINTS = 1e9, 12  # smaller tasks would be all overhead


def is_cheap(marginal: Marginal) -> bool:
    return marginal.operations < _TASK_OPERATIONS


def points_per_task(marginal: Marginal) -> int:
    return min(math.ceil(_TASK_OPERATIONS / max(marginal.operations, 1.0)), _MOST_POINTS)


def typical_points(marginal: Marginal) -> int:
    if marginal.blocks is None:
        return _POINTS_PER_BLOCK + _POINTS_PER_PARAMETER * len(marginal.start(*STARTS[0]))
    return _POINTS_PER_BLOCK * len(marginal.blocks)


@dataclass(frozen=True)
class Surveyed:
    marginal: Marginal  # refined, if that makes a difference around the mode
    approximation: Approximation
    summits: Sequence[Array]  # where each search for a mode ended
    evaluations: int

    def at(self, position: Array) -> Slice:
        return self.marginal(position, self.approximation.centres(position[None])[0])

    def height(self, position: Array) -> float:
        return self.at(position).log_density


@dataclass(frozen=True)
class Surveyor:
    executor: Executor
    store: Store

    def survey(self, target: AnyTarget) -> Surveyed:
        marginal = marginal_of(target)
        refined = replace(target, refining=Refine.EVERYWHERE) if isinstance(target, LatentTarget) else None
        with _progress(typical_points(marginal)) as advance:
            if marginal.blocks is not None:
                return self._on_grids(marginal, refined, marginal.blocks, advance)
            assert isinstance(target, OutcomesTarget | LatentTarget)
            return self._with_gradients(target, refined, advance)

    def _on_grids(
        self, marginal: Marginal, refined: Marginal | None, blocks: list[slice], advance: Advance
    ) -> Surveyed:
        first, second = self._surveys(marginal, refined, advance)
        survey, cheap = first, is_cheap(marginal)
        modes = find_modes(first, marginal, blocks, cheap=cheap)
        if refined is not None and marginals_disagree(first, second, modes[0], cheap=cheap):
            marginal, survey, modes = refined, second, [climb(second.heights, modes[0].position, blocks), *modes]
        surface = Surface.around(modes, survey, blocks, cheap=cheap)
        return Surveyed(marginal, surface, [mode.position for mode in modes], len(first) + len(second))

    def _with_gradients(
        self, marginal: OutcomesTarget | LatentTarget, refined: LatentTarget | None, advance: Advance
    ) -> Surveyed:
        first, second = self._surveys(marginal, refined, advance)
        survey, cheap = first, is_cheap(marginal)
        starts = enumerate(STARTS if cheap else STARTS[:2])
        work = {f"modes/{n}": partial(ascend, marginal, marginal.start(*start)) for n, start in starts}
        records = checkpointed(
            self.executor, self.store, work, lambda done: advance(done * _POINTS_PER_BLOCK // len(work))
        )
        summits = sorted((Summit(**record) for record in records), key=lambda summit: -summit.log_density)
        mode = curvature_at(first, summits[0])
        if refined is not None and gradients_disagree(first, second, mode, cheap=cheap):
            marginal, survey = refined, second
        bell = VariationalGaussian.around(
            mode, survey, marginal.coordinates.variance_slopes(mode.position), cheap=cheap
        )
        evaluations = sum(summit.evaluations for summit in summits) + len(first) + len(second)
        return Surveyed(marginal, bell, [np.array(each.position) for each in summits if each.centre], evaluations)

    def _surveys(
        self, marginal: Marginal, refined: Marginal | None, advance: Advance
    ) -> tuple[EvaluationCache, EvaluationCache]:
        return self._survey("design", marginal, advance), self._survey("refined", refined or marginal, advance)

    def _survey(self, folder: str, marginal: Marginal, advance: Advance) -> EvaluationCache:
        size = points_per_task(marginal)

        def read_wave(requests: list[KnotRequest]) -> list[Readings]:
            batches = (requests[start : start + size] for start in range(0, len(requests), size))
            work = {f"{folder}/{digest(*(at for at, _ in part))}": partial(read, marginal, part) for part in batches}
            records = checkpointed(self.executor, self.store, work, lambda done: None)
            advance(len(requests))
            return [Readings(**record) for record in records]

        return EvaluationCache(read_wave)


@contextmanager
def _progress(typical: int) -> Iterator[Advance]:
    """The design's size is known only when it ends, so the bar slows down as it nears its own end."""
    evaluated = shown = 0
    with meter("Exploring", 100) as advance:

        def count(points: int) -> None:
            nonlocal evaluated, shown
            evaluated += points
            share = int(99 * math.tanh(evaluated / typical))
            advance(share - shown)
            shown = share

        yield count
        advance(100 - shown)
