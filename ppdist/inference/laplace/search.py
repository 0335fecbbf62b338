"""Finding a marginal's modes: by differences for few parameters, and by gradients for many."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize

from ppdist.core.jit import Array
from ppdist.core.linalg.symmetric import eigen
from ppdist.errors import InputError
from ppdist.inference.laplace.evaluation_cache import EvaluationCache
from ppdist.inference.modes import Mode, newton_search
from ppdist.inference.stages import LOWEST, Codec
from ppdist.inference.targets.marginal import MarginalTarget
from ppdist.inference.targets.target import NOT_COMPUTABLE, STARTS, finite_gradient

# These are round numbers. Lengths are on the unconstrained scale.
_RESTARTS = 4  # of L-BFGS, whose line search gives up where a long step has found no mass
_LEAST_GAIN = 0.02  # a search ends when five steps have gained less log density than this times √parameters
_PENALTY = 1e3  # a position with no gradient counts as this far below the best
_DIFFERENCE_STEP = 0.05
_WIDEST_SD = 1.0  # stands in for the SD along a direction in which the density is flat


def find_modes(cache: EvaluationCache, blocks: list[slice]) -> list[Mode]:
    """Search by differences, and return the modes with the highest first.

    Few plots may leave several modes, and are cheap to search from every start. Otherwise only the best start is used.
    """
    marginal = cache.marginal
    starts = np.array([marginal.start(*start) for start in STARTS])
    log_densities = cache.log_densities(starts)
    if not log_densities.max() > LOWEST:
        raise InputError(NOT_COMPUTABLE)
    searches = len(STARTS) if marginal.is_cheap and len(blocks) == 1 else 1
    best = [i for i in np.argsort(-log_densities, kind="stable")[:searches] if log_densities[i] > LOWEST]
    modes = [newton_search(cache.log_densities, starts[i], blocks) for i in best]
    return sorted(modes, key=lambda mode: -mode.log_density)


@dataclass(frozen=True)
class Optimum:
    """Where a search by gradients has ended."""

    position: Array
    log_density: float
    centre: Array  # of the effects; it is empty if the search found no mass
    evaluations: int


def _encode_optimum(optimum: Optimum) -> dict[str, Any]:
    return {
        "position": optimum.position.tolist(),
        "log_density": optimum.log_density,
        "centre": optimum.centre.tolist(),
        "evaluations": optimum.evaluations,
    }


def _decode_optimum(record: dict[str, Any]) -> Optimum:
    return Optimum(
        position=np.array(record["position"]),
        log_density=record["log_density"],
        centre=np.array(record["centre"]),
        evaluations=record["evaluations"],
    )


OPTIMUM_CODEC = Codec(_encode_optimum, _decode_optimum)


def maximise(marginal: MarginalTarget, start: Array) -> Optimum:
    """Find the mode above `start` by L-BFGS."""
    best = Optimum(start, LOWEST, np.empty(0), 0)
    evaluations = 0
    history: list[float] = []

    def objective(position: Array) -> tuple[float, Array]:
        nonlocal best, evaluations
        evaluations += 1
        point = marginal(position, best.centre if best.centre.size else None)
        gradient = finite_gradient(point.gradient)
        if gradient is None:
            return _PENALTY - best.log_density, 0 * position
        if point.log_density > best.log_density:
            best = Optimum(position.copy(), float(point.log_density), point.centre, 0)
        return -point.log_density, -gradient

    def has_levelled() -> bool:
        return len(history) > 5 and history[-1] - history[-6] < _LEAST_GAIN * len(start) ** 0.5

    def after_step(position: Array) -> None:
        history.append(best.log_density)
        if has_levelled():
            raise StopIteration

    options = {"maxcor": 30, "maxfun": 50 + 10 * len(start), "maxls": 8, "ftol": 0.0, "gtol": 1e-3}
    for _ in range(_RESTARTS):
        end = minimize(
            objective, best.position.copy(), jac=True, method="L-BFGS-B", callback=after_step, options=options
        )
        if has_levelled() or np.abs(end.jac).max() < 0.01:
            break
    return replace(best, evaluations=evaluations)


def mode_at(cache: EvaluationCache, optimum: Optimum) -> Mode:
    """Add the curvature to an optimum, from forward differences of the gradient."""
    if not optimum.centre.size:
        raise InputError(NOT_COMPUTABLE)
    position = optimum.position
    cache.add_centre(position, optimum.centre)
    gradients = cache.gradients(position + _DIFFERENCE_STEP * np.eye(len(position) + 1, len(position), -1))
    curvature = np.nan_to_num(gradients[0] - gradients[1:]) / _DIFFERENCE_STEP
    values, directions = eigen((curvature + curvature.T) / 2)
    covariance = directions / np.maximum(np.abs(values), _WIDEST_SD**-2) @ directions.T
    return Mode(position, covariance, optimum.log_density, optimum.evaluations)
