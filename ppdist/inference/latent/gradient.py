"""The gradient of the approximate marginal likelihood, by Laplace's normal or by that of expectation propagation."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.inference.latent.normal import NormalApproximation, PropagationSites, second_order_term
from ppdist.inference.latent.problem import Problem
from ppdist.model.families.likelihood import Expansion
from ppdist.solver.columns import apply
from ppdist.solver.residuals.residual import Derivatives

_DIFFERENCE_SDS = 0.2  # shorter differences would magnify the error of the likelihoods' own integrals
_LOG_PARAMETER_STEP = 1e-3


def derivatives(problem: Problem, normal: NormalApproximation) -> Derivatives:
    """The derivatives of `normal.log_mass` by A, by the kernels' parameters, and by the logs of the family's."""
    covariance = blas.invert_from_factor(normal.factor.dense)
    if normal.sites is None:
        return _of_laplace(problem, normal.centre, covariance)
    return _of_propagation(problem, normal.centre, covariance, normal.sites)


def _of_laplace(problem: Problem, mode: Array, covariance: Array) -> Derivatives:
    """Differentiate ℓ(x̂) - ½ log |I + H' W H|.

    Besides their direct terms, the parameters move the mode x̂ and with it the curvature W. One adjoint vector covers
    that for all of them: the same shift that corrects the mean.
    """
    columns = problem.projection.columns
    means = problem.means(mode)
    at_mode = problem.likelihood(means)
    weights = at_mode.curvature
    at_plots = columns.site_covariances(covariance, weights, len(problem.projection.bases))

    def slopes(expansion: Expansion) -> Array:
        return np.array([expansion.slope, _by_variance(expansion)])

    skew, variance_term = second_order_term(problem, means, at_plots.predictors, slopes, _DIFFERENCE_SDS)
    shift = covariance @ problem.gather(skew)
    moved = columns.means(shift)
    terms = [(at_mode.slope + skew - apply(weights, moved), mode), (at_mode.slope, shift)]
    up = _by_variance(problem.likelihood(means + _DIFFERENCE_SDS * moved))
    down = _by_variance(problem.likelihood(means - _DIFFERENCE_SDS * moved))
    by_variance = _by_variance(at_mode) + variance_term + (up - down) / (2 * _DIFFERENCE_SDS)

    def linearised(changed: Problem) -> float:
        expansion = changed.likelihood(means)
        log_determinant = np.vdot(expansion.curvature, at_plots.predictors)
        return float(expansion.value + np.vdot(expansion.slope, moved) - log_determinant / 2)

    by_root, by_kernels = problem.projection.pull_back(terms, weights, at_plots, _diagonal(by_variance))
    return Derivatives(by_root, by_kernels, _by_own_parameters(problem, linearised))


def _of_propagation(problem: Problem, centre: Array, covariance: Array, sites: PropagationSites) -> Derivatives:
    """The sites are a stationary point of their marginal likelihood, so only the direct terms are left."""

    def tilted(changed: Problem) -> Expansion:
        return changed.likelihood(sites.cavity_means, sites.cavity_variances)

    at_plots = problem.projection.columns.site_covariances(covariance, sites.weights, len(problem.projection.bases))
    by_residual = _diagonal(_by_variance(tilted(problem)))
    by_root, by_kernels = problem.projection.pull_back([(sites.slope, centre)], sites.weights, at_plots, by_residual)
    return Derivatives(by_root, by_kernels, _by_own_parameters(problem, lambda changed: tilted(changed).value))


def _by_variance(expansion: Expansion) -> Array:
    """The (q, n) derivatives by the variance of each predictor's noise, from the heat equation."""
    return (expansion.slope**2 - np.diagonal(expansion.curvature).T) / 2


def _diagonal(values: Array) -> Array:
    """Put (q, n) values on the diagonals of (q, q, n) matrices."""
    return values * np.eye(len(values))[..., None]


def _by_own_parameters(problem: Problem, function: Callable[[Problem], float]) -> Array:
    """A function's derivatives by the log of each of the response's own parameters, by central differences."""
    factors = math.exp(_LOG_PARAMETER_STEP) ** np.eye(len(problem.parameters))
    up = [function(replace(problem, parameters=problem.parameters * factor)) for factor in factors]
    down = [function(replace(problem, parameters=problem.parameters * factor**-1)) for factor in factors]
    return np.subtract(up, down) / (2 * _LOG_PARAMETER_STEP)
