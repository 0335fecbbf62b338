"""Where the modes are: by differences for few parameters, and by gradients for many."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.inference.laplace.evaluation_cache import EvaluationCache
from ppdist.inference.modes import STARTS, Mode, climb, eigen
from ppdist.inference.targets.marginal import LOWEST, NOT_COMPUTABLE, Marginal, slope_of

_NUDGE = 0.05
_RESTARTS = 4
_LEVEL = 0.02  # the search for the mode ends when five steps have gained no more than this
_FIRST_WIDEST = 1.0  # an SD on the unconstrained scale, for directions in which the density is flat


def find_modes(survey: EvaluationCache, marginal: Marginal, blocks: list[slice], *, cheap: bool) -> list[Mode]:
    """The highest first. Few plots may leave several modes, and are cheap to search. Else one start is climbed."""
    climbs = len(STARTS) if cheap and len(blocks) == 1 else 1
    starts = np.array([marginal.start(*start) for start in STARTS])
    heights = survey.heights(starts)
    if not heights.max() > LOWEST:
        raise InputError(NOT_COMPUTABLE)
    best = [i for i in np.argsort(-heights, kind="stable")[:climbs] if heights[i] > LOWEST]
    return sorted((climb(survey.heights, starts[i], blocks) for i in best), key=lambda mode: -mode.log_density)


@dataclass(frozen=True)
class Summit:
    position: list[float]
    log_density: float
    centre: list[float]
    evaluations: int

    def to_record(self) -> dict[str, Any]:
        return vars(self)


def ascend(marginal: Marginal, start: Array) -> Summit:
    """To the mode above `start`, by L-BFGS."""
    best, evaluations, heights = Summit(start.tolist(), LOWEST, [], 0), 0, list[float]()

    def depth(position: Array) -> tuple[float, Array]:
        nonlocal best, evaluations
        found, evaluations = marginal(position, np.array(best.centre) if best.centre else None), evaluations + 1
        if (slope := slope_of(found)) is None:
            return 1e3 - best.log_density, 0 * position
        if found.log_density > best.log_density:
            best = Summit(position.tolist(), float(found.log_density), found.centre.tolist(), 0)
        return -found.log_density, -slope

    def is_level() -> bool:
        return len(heights) > 5 and heights[-1] - heights[-6] < _LEVEL * len(start) ** 0.5

    def stop_if_level(position: Array) -> None:
        heights.append(best.log_density)
        if is_level():
            raise StopIteration

    options = {"maxcor": 30, "maxfun": 50 + 10 * len(start), "maxls": 8, "ftol": 0.0, "gtol": 1e-3}
    for _ in range(_RESTARTS):  # a line search gives up where a long step has found no mass
        end = minimize(depth, best.position, jac=True, method="L-BFGS-B", callback=stop_if_level, options=options)
        if is_level() or np.abs(end.jac).max() < 0.01:
            break
    return Summit(best.position, best.log_density, best.centre, evaluations)


def curvature_at(survey: EvaluationCache, summit: Summit) -> Mode:
    """From differences of the gradient."""
    if not summit.centre:
        raise InputError(NOT_COMPUTABLE)
    survey.remember(position := np.array(summit.position), np.array(summit.centre))
    slopes = survey.gradients(position + _NUDGE * np.eye(len(position) + 1, len(position), -1))
    bends = np.nan_to_num(slopes[0] - slopes[1:]) / _NUDGE
    values, directions = eigen((bends + bends.T) / 2)
    covariance = directions / np.maximum(np.abs(values), _FIRST_WIDEST**-2) @ directions.T
    return Mode(position, covariance, summit.log_density, summit.evaluations)
