"""A better normal where Laplace's is poor, by expectation propagation (Minka 2001).

With few plots for each knot, a plot's predictor stays uncertain over the whole bend of its likelihood, and the
curvature at the mode says little. So each plot's normal *site* is matched to its likelihood, with both averaged over
what the other plots leave unknown there: the *cavity*. The likelihoods can integrate normal noise out already. They
take independent noise only, so several predictors use the diagonal of the cavity's covariance. A cavity of no variance
gives Laplace's normal.
"""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.latent.normal import NormalApproximation, PropagationSites, approximate
from ppdist.inference.latent.problem import Problem
from ppdist.inference.targets.target import NUMERICAL_ERRORS

# These are round numbers.
_MOST_SWEEPS = 40
_FIRST_DAMPING = 0.7  # the share of each site's update that is taken, since updates in parallel can overshoot
# The cap on a cavity's variance, which is unbounded for a category's level with one plot. Any cap gives a valid normal.
_WIDEST_CAVITY = 150.0


def refine(problem: Problem, normal: NormalApproximation, tolerance: float) -> NormalApproximation:
    """Sweep until another sweep would move the normal by less than `tolerance` SDs. Failing that, give the closest."""
    return _refine(problem, normal, tolerance)[0]


def refine_from(problem: Problem, start: Array, tolerance: float) -> NormalApproximation:
    """Refine from a rough mode near `start`. If that fails, as where plots are all but separated, use the exact one."""
    with contextlib.suppress(*NUMERICAL_ERRORS):
        normal, distance = _refine(problem, approximate(problem, start, 1.0, exact_curvature=False), tolerance)
        if distance < (3 * tolerance) ** 2:
            return normal
    return refine(problem, approximate(problem, 0 * start, 0.01, exact_curvature=True), tolerance)


def _refine(problem: Problem, normal: NormalApproximation, tolerance: float) -> tuple[NormalApproximation, float]:
    """Return the normal that is closest to convergence, and its squared distance from there."""
    closest = np.inf
    with contextlib.suppress(*NUMERICAL_ERRORS):
        for candidate, distance in itertools.islice(_sweeps(problem, normal.centre), _MOST_SWEEPS):
            if not np.isfinite(distance + candidate.log_peak):
                break
            if distance < closest:
                normal = candidate
                closest = distance
            if distance < tolerance**2:
                break
    return normal, closest


def _sweeps(problem: Problem, centre: Array) -> Iterator[tuple[NormalApproximation, float]]:
    """Update all sites at once, for ever. Yields each normal, with the squared distance in SDs that is left to go.

    Arrays have the plots first here. A site is exp(linear' μ - μ' weights μ / 2).
    """
    identity = np.eye(len(problem.plots.offset))
    means = problem.means(centre).T
    expansion = problem.likelihood(means.T)
    weights = expansion.curvature.T
    linear = expansion.slope.T + _apply(weights, means)
    damping = _FIRST_DAMPING
    last_distance = np.inf
    last_diagonal = None
    while True:
        # The normal that the sites give.
        factor = problem.factorise(weights.T)
        gradient = problem.gather((linear - _apply(weights, means)).T) + problem.prior_at(centre)[1]
        centre = centre + factor.solve(factor.solve(gradient), transpose=True)
        means = problem.means(centre).T
        covariances = factor.predictor_covariances().T
        slope = linear - _apply(weights, means)

        # The cavities, and the sites that would match the likelihoods over them.
        cavity = np.diagonal(_divide(identity - covariances @ weights, covariances), axis1=1, axis2=2)
        cavity = np.where((cavity >= 0) & (cavity < _WIDEST_CAVITY), cavity, _WIDEST_CAVITY)
        cavity_means = means - cavity * slope
        tilted = problem.likelihood(cavity_means.T, cavity.T)
        curvature = tilted.curvature.T
        new_weights = _divide((1 + 1e-9) * identity - curvature * cavity[:, None], curvature)
        new_linear = tilted.slope.T + _apply(new_weights, cavity_means + cavity * tilted.slope.T)

        # How far those would move the normal.
        shift = factor.solve(problem.gather((new_linear - _apply(new_weights, means) - slope).T))
        distance = shift @ shift + np.square(np.einsum("nij,nij->n", covariances, new_weights - weights)).sum()
        if last_diagonal is not None:  # many plots may each move one variance a little
            distance += np.square(np.log(factor.diagonal / last_diagonal) / damping).sum()

        log_volume = np.linalg.slogdet(identity + weights * cavity[:, None])[1].sum()
        log_peak = tilted.value + (np.sum(cavity * slope**2) + log_volume) / 2 + problem.prior_at(centre)[0]
        sites = PropagationSites(weights.T, slope.T, cavity_means.T, cavity.T)
        yield NormalApproximation(centre, factor, float(log_peak), sites), distance

        damping = damping / 2 if distance > last_distance else min(1.1 * damping, 1.0)
        last_distance = distance
        last_diagonal = factor.diagonal
        weights = weights + damping * (new_weights - weights)
        linear = linear + damping * (new_linear - linear)


def _apply(matrices: Array, vectors: Array) -> Array:
    return np.einsum("nij,nj->ni", matrices, vectors)


def _divide(left: Array, right: Array) -> Array:
    """Compute left⁻¹ right, plot by plot."""
    return right / left if left.shape[1] == 1 else np.linalg.solve(left, right)
