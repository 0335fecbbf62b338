"""Measuring a normal approximation to the unknowns against a short exact chain, at one position."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

from ppdist.core.jit import Array
from ppdist.inference.latent.normal import NormalApproximation
from ppdist.inference.latent.state import InnerFit, JointPoint
from ppdist.inference.mcmc import hamiltonian

# These are round numbers, which trade the time of a check against its noise.
SLOPE_STEP = 0.15  # the length of the difference that gives a slope, in posterior SDs
_WARM_UP = 15
_DRAWS = 50
_LONE_DRAWS = 1000  # for a model with no covariance parameters, which has only one check
_FEWEST_SLOPE_DRAWS = 8
_SLOPE_NOISE = 0.1  # the standard error at which a slope is good enough


def exact_draws(inner: InnerFit, rng: np.random.Generator) -> list[JointPoint]:
    """Draw the unknowns from their exact conditional, by a chain that starts at the approximation's centre."""
    point = JointPoint.at(inner, np.zeros(inner.problem.size))
    step_size = hamiltonian.FIRST_STEP_SIZE
    for iteration in range(_WARM_UP):
        point, acceptance, _ = point.move(step_size, rng)
        step_size = hamiltonian.adapt_step_size(step_size, acceptance, iteration)
    draws = []
    for _ in range(_DRAWS if len(inner.position) else _LONE_DRAWS):
        point = point.move(step_size, rng).point
        draws.append(point)
    return draws


def moment_errors(inner: InnerFit, claim: NormalApproximation, draws: Sequence[JointPoint]) -> tuple[Array, Array]:
    """The exact means and SDs of the knot values and β, less those of `claim`, in exact SDs.

    By Stein's identity, E[u] = E[f] and Cov(u) = I + Cov(u, f) for the force f, which varies far less than u.
    """
    problem = inner.problem
    loadings = inner.normal.loadings(problem)
    values = np.array([draw.normals[: len(loadings)] for draw in draws]) @ loadings
    forces = np.array([draw.force[: len(loadings)] for draw in draws]) @ loadings
    normal_variances = np.square(loadings).sum(axis=0)
    variances = normal_variances + ((values - values.mean(axis=0)) * forces).mean(axis=0)
    sds = np.sqrt(np.maximum(variances, normal_variances / 10))  # noise could make a variance negative
    claimed_shift = problem.effects(claim.centre) - problem.effects(inner.normal.centre)
    claimed_sds = np.linalg.norm(claim.loadings(problem), axis=0)
    return (forces.mean(axis=0) - claimed_shift[: len(sds)]) / sds, (sds - claimed_sds) / sds


def slope_error(moved: InnerFit, draws: Sequence[JointPoint]) -> float:
    """The exact log marginal's slope less the approximate one's, towards a position `SLOPE_STEP` SDs from the draws'.

    The ratio of the exact marginals comes by importance sampling, with the standard normals held fixed.
    """
    far_apart_first = [draw for first in range(4) for draw in draws[first::4]]
    log_ratios = []
    for draw in far_apart_first:
        log_ratios.append(JointPoint.at(moved, draw.normals).log_density - draw.log_density)
        count = len(log_ratios)
        if count >= _FEWEST_SLOPE_DRAWS and np.std(log_ratios) < _SLOPE_NOISE * SLOPE_STEP * math.sqrt(count):
            break
    claimed = moved.log_density - draws[0].inner.log_density
    return float(logsumexp(log_ratios) - math.log(len(log_ratios)) - claimed) / SLOPE_STEP
