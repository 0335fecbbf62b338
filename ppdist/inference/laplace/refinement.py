"""Whether Laplace's normal for the effects is good enough, or expectation propagation must refine it."""

from dataclasses import replace

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.laplace.evaluation_cache import EvaluationCache
from ppdist.inference.latent.target import LatentTarget, Refine
from ppdist.inference.modes import Mode

_PROBED_SDS = 1.5
_LIMIT = 0.1  # SDs by which a parameter may move
_COSTLY_LIMIT = 0.5


def marginals_disagree(first: EvaluationCache, second: EvaluationCache, mode: Mode, *, cheap: bool) -> bool:
    """Whether two approximations to one marginal differ by more than a constant, where it has its mass."""
    size = len(mode.position)
    if not size:
        return False
    directions = np.linalg.qr(np.random.default_rng(0).standard_normal((size, min(size, 4 if cheap else 2))))[0]
    offsets = _PROBED_SDS * size**0.5 * (np.linalg.cholesky(mode.covariance) @ directions).T
    points = mode.position + np.vstack([offsets, -offsets])
    heights = np.array([survey.heights(points) for survey in (first, second)])
    gaps = np.subtract(*heights[:, heights.max(axis=0) > mode.log_density - 10 - 2 * size])
    # A slope of `limit` along every axis would spread the gaps this much. What costs more must gain more.
    limit = (_LIMIT if cheap else 2 * _LIMIT) * _PROBED_SDS * size**0.5
    return len(gaps) < 2 or bool(np.std(np.clip(gaps, -1e6, 1e6)) > limit)


def gradients_disagree(first: EvaluationCache, second: EvaluationCache, mode: Mode, *, cheap: bool) -> bool:
    """The same, from the move of the mode that their gradients' difference there foretells."""
    second.remember(mode.position, first.nearest(mode.position[None])[0])
    move = (second.gradients(mode.position[None]) - first.gradients(mode.position[None])) @ mode.covariance
    return bool((np.abs(move) > (_LIMIT if cheap else _COSTLY_LIMIT) * np.sqrt(mode.covariance.diagonal())).any())


def coefficients_disagree(target: LatentTarget, position: Array, centre: Array) -> bool:
    """Whether refining moves a coefficient's mean or SD, as it does for a very rare class or level."""
    given, moments = target.given(position, centre), []
    for refining in (Refine.NOWHERE, Refine.DRAWS):
        normal, problem = replace(target, refining=refining).for_drawing(given), given.problem
        effects = (
            problem.effects(normal.centre)[: problem.projection.size],
            np.linalg.norm(normal.loadings(problem), axis=0),
        )
        moments.append(np.array(effects)[:, problem.knot_count :])
    return bool((np.abs(moments[0] - moments[1]) > _LIMIT * moments[1][1]).any())
