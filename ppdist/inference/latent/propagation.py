"""A better normal where Laplace's is poor, by expectation propagation (Minka 2001).

With few plots for each knot, a plot's predictor stays uncertain over the whole bend of its likelihood, and the
curvature at the mode says little. So each plot's Gaussian stand-in is matched to its likelihood with both blurred by
what the other plots leave unknown there: the *cavity*. The likelihoods can blur already. They take independent noise
only, so several predictors use the diagonal of the cavity's covariance. A cavity of zero gives Laplace's normal.
"""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.latent.normal import Normal, PropagationSites, approximate
from ppdist.inference.latent.problem import Problem
from ppdist.inference.targets.marginal import BEYOND_REACH

_MOST_SWEEPS = 40
_WIDEST_CAVITY = 150.0  # any cavity gives a valid normal, and a lone plot of a category has an unbounded one


def refine(problem: Problem, normal: Normal, tolerance: float) -> Normal:
    """Until another sweep would move the normal by less than `tolerance` SDs. Failing that, the closest one."""
    return _refine(problem, normal, tolerance)[0]


def refine_from(problem: Problem, start: Array, tolerance: float) -> Normal:
    """Anywhere near the mode will do for a start, unless a covariate all but separates the plots."""
    with contextlib.suppress(*BEYOND_REACH):
        normal, distance = _refine(problem, approximate(problem, start, 1.0, settle=False), tolerance)
        if distance < (3 * tolerance) ** 2:
            return normal
    return refine(problem, approximate(problem, 0 * start, 0.01, settle=True), tolerance)


def _refine(problem: Problem, normal: Normal, tolerance: float) -> tuple[Normal, float]:
    closest = np.inf
    with contextlib.suppress(*BEYOND_REACH):
        for found, distance in itertools.islice(_sweeps(problem, normal.centre), _MOST_SWEEPS):
            if not np.isfinite(distance + found.log_peak):
                break
            if distance < closest:
                normal, closest = found, distance
            if distance < tolerance**2:
                break
    return normal, closest


def _sweeps(problem: Problem, centre: Array) -> Iterator[tuple[Normal, float]]:
    """Update all plots at once. Yields each normal, with the squared distance that is left to go.

    Arrays have the plots first here. A stand-in is exp(linear' μ - μ' weights μ / 2).
    """
    identity, means = np.eye(len(problem.plots.offset)), problem.means(centre).T
    expansion = problem.likelihood(means.T)
    weights = expansion.curvature.T
    linear = expansion.slope.T + _apply(weights, means)
    pace, before, diagonal = 0.7, np.inf, None
    while True:
        root = problem.root(weights.T)
        pull = root.solve(problem.gather((linear - _apply(weights, means)).T) + problem.prior_at(centre)[1])
        centre = centre + root.solve(pull, transpose=True)
        means, covariances = problem.means(centre).T, root.predictor_covariances().T
        slope = linear - _apply(weights, means)
        cavity = np.diagonal(_divide(identity - covariances @ weights, covariances), axis1=1, axis2=2)
        cavity = np.where((cavity >= 0) & (cavity < _WIDEST_CAVITY), cavity, _WIDEST_CAVITY)
        cavity_means = means - cavity * slope
        blurred = problem.likelihood(cavity_means.T, cavity.T)

        curvature = blurred.curvature.T
        wanted = _divide((1 + 1e-9) * identity - curvature * cavity[:, None], curvature)
        wanted_linear = blurred.slope.T + _apply(wanted, cavity_means + cavity * blurred.slope.T)
        pull = root.solve(problem.gather((wanted_linear - _apply(wanted, means) - slope).T))
        distance = pull @ pull + np.square(np.einsum("nij,nij->n", covariances, wanted - weights)).sum()
        if diagonal is not None:  # many plots may each move one variance a little
            distance += np.square(np.log(root.diagonal / diagonal) / pace).sum()
        log_volume = np.linalg.slogdet(identity + weights * cavity[:, None])[1].sum()
        log_peak = blurred.value + (np.sum(cavity * slope**2) + log_volume) / 2 + problem.prior_at(centre)[0]
        yield (
            Normal(centre, root, float(log_peak), PropagationSites(weights.T, slope.T, cavity_means.T, cavity.T)),
            distance,
        )
        pace = pace / 2 if distance > before else min(1.1 * pace, 1.0)  # updates in parallel can overshoot
        before, diagonal = distance, root.diagonal
        weights, linear = weights + pace * (wanted - weights), linear + pace * (wanted_linear - linear)


def _apply(matrices: Array, vectors: Array) -> Array:
    return np.einsum("nij,nj->ni", matrices, vectors)


def _divide(left: Array, right: Array) -> Array:
    """left⁻¹ right, plot by plot."""
    return right / left if left.shape[1] == 1 else np.linalg.solve(left, right)
