"""What comes before the design: where the modes are, and whether Laplace's normal is good enough there."""

from dataclasses import replace

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.inference.laplace.survey import Survey
from ppdist.inference.latent.target import LatentTarget
from ppdist.inference.marginal import Marginal
from ppdist.inference.modes import STARTS, Mode, climb
from ppdist.inference.target import BEYOND_REACH

NOT_COMPUTABLE = "The likelihood cannot be computed where the priors put the parameters. Check their units."
_PROBES, _PROBED_SDS = 8, 1.5
_TILT_LIMIT = 0.1  # SDs by which a parameter may move


def find_modes(survey: Survey, marginal: Marginal, *, cheap: bool) -> list[Mode]:
    """The highest first. Few plots may leave several modes, and are cheap to search. Else one start is climbed."""
    climbs = len(STARTS) if cheap and len(marginal.blocks) == 1 else 1
    starts = np.array([marginal.start(*start) for start in STARTS])
    heights = survey.heights(starts)
    if not heights.max() > -1e300:
        raise InputError(NOT_COMPUTABLE)
    best = [i for i in np.argsort(-heights, kind="stable")[:climbs] if heights[i] > -1e300]
    return sorted((climb(survey.heights, starts[i], marginal.blocks) for i in best), key=lambda mode: -mode.log_density)


def marginals_disagree(first: Survey, second: Survey, mode: Mode) -> bool:
    """Whether two approximations to one marginal differ by more than a constant, where it has its mass."""
    size = len(mode.position)
    if not size:
        return False
    directions = np.random.default_rng(0).standard_normal((_PROBES // 2, size))
    offsets = directions / np.linalg.norm(directions, axis=1)[:, None] @ np.linalg.cholesky(mode.covariance).T
    points = mode.position + _PROBED_SDS * size**0.5 * np.vstack([offsets, -offsets])
    heights = np.array([survey.heights(points) for survey in (first, second)])
    gaps = np.subtract(*heights[:, heights.max(axis=0) > mode.log_density - 10 - 2 * size])
    return len(gaps) < 2 or bool(np.std(np.clip(gaps, -1e6, 1e6)) > _TILT_LIMIT * _PROBED_SDS * size**0.5)


def coefficients_disagree(target: LatentTarget, position: Array, centre: Array) -> bool:
    """Whether refining moves a coefficient's mean or SD, as it does for a level in which nothing was found."""
    moments = []
    for each in (target, replace(target, refined=True)):
        try:
            given = each.given(position, centre)
        except BEYOND_REACH:
            return False
        effects = given.problem.effects(each.mean(given)), np.linalg.norm(given.loadings(), axis=0)
        moments.append(np.array(effects)[:, given.problem.knot_count :])
    return bool((np.abs(moments[0] - moments[1]) > _TILT_LIMIT * moments[1][1]).any())
