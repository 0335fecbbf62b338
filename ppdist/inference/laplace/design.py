"""The *design*: the evaluations of a marginal from which its approximation is made.

A marginal with blocks gets a grid for each. One without gets a normal, which is fitted to its gradients. Either way,
an approximate marginal is replaced by its refinement if the two differ around the mode.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.laplace.approximation import Approximation
from ppdist.inference.laplace.drawing import anchor_count
from ppdist.inference.laplace.evaluation_cache import EvaluationCache
from ppdist.inference.laplace.search import OPTIMUM_CODEC, find_modes, maximise, mode_at
from ppdist.inference.laplace.surface import Surface
from ppdist.inference.laplace.variational import VariationalGaussian
from ppdist.inference.modes import Mode, newton_search
from ppdist.inference.stages import Stages
from ppdist.inference.targets.marginal import MarginalTarget
from ppdist.inference.targets.target import STARTS, Evaluation
from ppdist.progress import Advance, meter

# Typical counts of evaluations, for progress bars and estimates of cost.
_POINTS_PER_BLOCK = 110  # with the search for the mode
_SEARCH_POINTS = 40  # of those
_POINTS_PER_PARAMETER = 12
_CHECKING_POINTS = 64  # for the fit's error
_WAVE_PER_BLOCK = 6  # that are evaluated side by side

# When a refinement is used. These are round numbers, in posterior SDs. What costs more must gain more.
_PROBED_SDS = 1.5  # how far from the mode the two marginals are compared
_CHEAP_LIMIT = 0.1  # by which the refinement must move a parameter
_COSTLY_GRID_LIMIT = 0.2
_COSTLY_GRADIENT_LIMIT = 0.5


@dataclass(frozen=True)
class Design:
    """The result of exploring a marginal. It is also a `Density`: the marginal, with good starts for inner searches."""

    marginal: MarginalTarget  # refined, if that makes a difference around the mode
    approximation: Approximation
    optima: Sequence[Array]  # where each search for a mode ended
    evaluations: int

    def evaluate(self, position: Array) -> Evaluation:
        return self.marginal.evaluate(position, self.approximation.centres(position[None])[0])


Approximate = Callable[[list[Mode], EvaluationCache], Approximation]  # from the modes, with the highest first


def _closest(modes: list[Mode], cache: EvaluationCache) -> Approximation:
    blocks = cache.marginal.blocks
    return VariationalGaussian.around(modes[0], cache) if blocks is None else Surface.around(modes, cache, blocks)


def explore(stages: Stages, marginal: MarginalTarget, approximate: Approximate = _closest) -> Design:
    """Find a marginal's modes, and approximate it around them."""
    refinement = marginal.refined()
    with _progress(_typical_points(marginal)) as advance:
        plain = EvaluationCache(marginal, stages, "design", advance)
        refined = None if refinement is None else EvaluationCache(refinement, stages, "refined", advance)
        if marginal.blocks is not None:
            return _by_differences(plain, refined, marginal.blocks, approximate)
        return _by_gradients(plain, refined, stages, advance, approximate)


def typical_search(marginal: MarginalTarget) -> int:
    """Roughly the evaluations that it takes to find the mode and its curvature."""
    return _SEARCH_POINTS * len(marginal.blocks) if marginal.blocks is not None else _POINTS_PER_BLOCK + marginal.size


def typical_evaluations(marginal: MarginalTarget) -> int:
    """Roughly the evaluations of a whole Laplace fit."""
    if not marginal.size:
        return 2
    return _typical_points(marginal) + anchor_count(marginal) + _CHECKING_POINTS


def typical_wave(marginal: MarginalTarget) -> int:
    """Roughly the evaluations of a design that can run side by side."""
    if marginal.blocks is None or not marginal.size:
        return _WAVE_PER_BLOCK * marginal.size
    return _WAVE_PER_BLOCK * len(marginal.blocks)


def _typical_points(marginal: MarginalTarget) -> int:
    if marginal.blocks is None:
        return _POINTS_PER_BLOCK + _POINTS_PER_PARAMETER * marginal.size
    return _POINTS_PER_BLOCK * len(marginal.blocks)


def _by_differences(
    plain: EvaluationCache, refined: EvaluationCache | None, blocks: list[slice], approximate: Approximate
) -> Design:
    cache = plain
    modes = find_modes(plain, blocks)
    if refined is not None and _densities_disagree(plain, refined, modes[0]):
        cache = refined
        modes = [newton_search(refined.log_densities, modes[0].position, blocks), *modes]
    approximation = approximate(modes, cache)
    return Design(cache.marginal, approximation, [mode.position for mode in modes], _evaluations(plain, refined))


def _by_gradients(
    plain: EvaluationCache, refined: EvaluationCache | None, stages: Stages, advance: Advance, approximate: Approximate
) -> Design:
    marginal = plain.marginal
    starts = STARTS if marginal.is_cheap else STARTS[:2]
    searches = {f"modes/{n}": partial(maximise, marginal, marginal.start(*start)) for n, start in enumerate(starts)}
    optima = stages.run(searches, OPTIMUM_CODEC, lambda done: advance(done * _POINTS_PER_BLOCK // len(searches)))
    optima.sort(key=lambda optimum: -optimum.log_density)
    mode = mode_at(plain, optima[0])
    cache = refined if refined is not None and _gradients_disagree(plain, refined, mode) else plain
    approximation = approximate([mode], cache)
    evaluations = sum(optimum.evaluations for optimum in optima) + _evaluations(plain, refined)
    ends = [optimum.position for optimum in optima if optimum.centre.size]
    return Design(cache.marginal, approximation, ends, evaluations)


def _evaluations(*caches: EvaluationCache | None) -> int:
    return sum(cache.evaluations for cache in caches if cache is not None)


def _densities_disagree(plain: EvaluationCache, refined: EvaluationCache, mode: Mode) -> bool:
    """Whether two approximations to one marginal differ by more than a constant, where it has its mass."""
    size = len(mode.position)
    if not size:
        return False
    cheap = plain.marginal.is_cheap
    directions = np.linalg.qr(np.random.default_rng(0).standard_normal((size, min(size, 4 if cheap else 2))))[0]
    offsets = _PROBED_SDS * size**0.5 * (np.linalg.cholesky(mode.covariance) @ directions).T
    points = mode.position + np.vstack([offsets, -offsets])
    first = plain.log_densities(points)
    second = refined.log_densities(points)
    has_mass = np.maximum(first, second) > mode.log_density - 10 - 2 * size
    gaps = first[has_mass] - second[has_mass]
    # A slope of the limit along every axis would spread the gaps this much.
    limit = (_CHEAP_LIMIT if cheap else _COSTLY_GRID_LIMIT) * _PROBED_SDS * size**0.5
    return len(gaps) < 2 or bool(np.std(np.clip(gaps, -1e6, 1e6)) > limit)


def _gradients_disagree(plain: EvaluationCache, refined: EvaluationCache, mode: Mode) -> bool:
    """Whether the difference between two marginals' gradients at the mode would move that by much."""
    at_mode = mode.position[None]
    refined.add_centre(mode.position, plain.nearest_centres(at_mode)[0])
    move = (refined.gradients(at_mode) - plain.gradients(at_mode)) @ mode.covariance
    limit = _CHEAP_LIMIT if plain.marginal.is_cheap else _COSTLY_GRADIENT_LIMIT
    return bool((np.abs(move) > limit * np.sqrt(mode.covariance.diagonal())).any())


@contextmanager
def _progress(typical: int) -> Iterator[Advance]:
    """Count evaluations. A design's size is known only when it ends, so the bar slows down as it nears its own end."""
    evaluated = 0
    shown = 0
    with meter("Exploring", 100) as advance:

        def count(points: int) -> None:
            nonlocal evaluated, shown
            evaluated += points
            percent = int(99 * math.tanh(evaluated / typical))
            advance(percent - shown)
            shown = percent

        yield count
        advance(100 - shown)
