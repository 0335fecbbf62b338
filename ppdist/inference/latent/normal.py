"""Laplace's normal approximation to the unknowns of a `Problem`: its mode, its curvature, and a better mean."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.inference.latent.problem import Point, PrecisionFactor, Problem
from ppdist.model.families.likelihood import Expansion

# These are round numbers.
_MOST_STEPS = 200
_MOST_HALVINGS = 30  # of a Newton step
_DIFFERENCE_SDS = 0.5  # the length of the differences that give third derivatives
_SAFE_STEP = 1.0  # the largest change of a linear predictor that is taken without checking the density
_STALE_SHARE = 0.4  # a factor is made anew when a step leaves more than this share of the squared distance to the mode


@dataclass(frozen=True)
class PropagationSites:
    """The normal *sites* that expectation propagation has put in place of the plots' likelihoods."""

    weights: Array  # (q, q, n): their precisions
    slope: Array  # (q, n): their log densities' slopes at the approximation's centre
    cavity_means: Array  # (q, n)
    cavity_variances: Array  # (q, n)


@dataclass(frozen=True)
class NormalApproximation:
    """A normal approximation to the unknowns, given the covariance parameters."""

    centre: Array
    factor: PrecisionFactor
    log_peak: float  # the log density at the centre with which this normal has the problem's mass
    sites: PropagationSites | None = None  # if expectation propagation has refined it

    @property
    def log_jacobian(self) -> float:
        """The log determinant of the map from standard normals to the unknowns."""
        return -float(np.log(self.factor.diagonal).sum())

    @property
    def log_mass(self) -> float:
        """The approximate log likelihood of the covariance parameters."""
        return self.log_peak + self.log_jacobian + len(self.centre) / 2 * math.log(2 * math.pi)

    def unknowns(self, normals: Array) -> Array:
        """Turn standard normals into a draw of the unknowns."""
        return self.centre + self.factor.solve(normals, transpose=True)

    def whiten(self, gradient: Array) -> Array:
        """Turn a gradient by the unknowns into that by the standard normals."""
        return self.factor.solve(gradient)

    def loadings(self, problem: Problem) -> Array:
        """The derivatives of the knot values and β (columns) by the only standard normals that affect them (rows)."""
        return problem.projection.changes(blas.invert_lower(self.factor.dense).T).T


def approximate(problem: Problem, start: Array, tolerance: float, *, exact_curvature: bool) -> NormalApproximation:
    """Take Newton steps until the mode is within `tolerance` SDs. A factor serves for as long as its steps do well.

    With `exact_curvature`, the last factor is made at the mode itself, as the marginal likelihood needs.
    """
    point = problem(start)
    if not point.log_density > -math.inf:
        raise FloatingPointError("the start has no mass")
    factor = problem.factorise(point.weights)
    is_fresh = True
    last_distance = math.inf
    for _ in range(_MOST_STEPS):
        whitened = factor.solve(point.gradient)
        distance = float(whitened @ whitened)  # the Newton decrement: the squared distance to the mode, in SDs
        has_arrived = distance < tolerance**2
        needs_factor = exact_curvature if has_arrived else distance > _STALE_SHARE * last_distance
        if needs_factor and not is_fresh:
            factor = problem.factorise(point.weights)
            is_fresh = True
            last_distance = math.inf
            continue
        step = factor.solve(whitened, transpose=True)
        # Where few plots have any curvature, a short step can still reach a steep part of another plot's likelihood.
        if has_arrived and (distance < 1e-4 or np.abs(problem.means(step) - problem.plots.offset).max() < _SAFE_STEP):
            return NormalApproximation(point.unknowns + step, factor, point.log_density + distance / 2)
        higher = _line_search(problem, point, step, distance)
        if higher is not None:
            point = higher
            is_fresh = False
            last_distance = distance
        elif not is_fresh:
            last_distance = 0.0  # forces a new factor
        elif distance < 1:  # rounding hides the rest of the way
            return NormalApproximation(point.unknowns, factor, point.log_density)
        else:
            break
    raise FloatingPointError("the search for the mode does not end")


def _line_search(problem: Problem, point: Point, step: Array, distance: float) -> Point | None:
    """Halve the step until it leads higher. Very close to the mode, it gives up at once."""
    for halvings in range(_MOST_HALVINGS if distance > 1e-3 else 2):
        trial = problem(point.unknowns + step / 2**halvings)
        # The slope is known to more digits than the value. If it still rises, so did the concave density.
        if trial.log_density > point.log_density or (trial.log_density > -math.inf and trial.gradient @ step > 0):
            return trial
    return None


def skew_shift(problem: Problem, normal: NormalApproximation) -> Array:
    """The way from the mode to the mean: the nested Laplace correction to first order, for every unknown at once.

    The nested approximation to one unknown's marginal (Eidsvik et al. 2012) is the joint density along the others'
    conditional mode, less half the log determinant of their curvature. The slope of that term, and the marginal's own
    skew, move the mean by Σ H' t / 2, where t is each plot's third derivative, contracted with the covariance of its
    predictors.
    """
    covariances = normal.factor.predictor_covariances()
    means = problem.means(normal.centre)
    skew = second_order_term(problem, means, covariances, lambda expansion: expansion.slope, _DIFFERENCE_SDS)
    return normal.factor.solve(normal.whiten(problem.gather(skew)), transpose=True)


def second_order_term(
    problem: Problem, means: Array, covariances: Array, function: Callable[[Expansion], Array], sds: float
) -> Array:
    """Half of a function's second derivatives by the predictors, contracted with their (q, q, n) covariances.

    It comes from second differences over `sds` SDs, along each principal axis of those covariances.
    """
    if len(means) > 1:
        variances, axes = np.linalg.eigh(covariances.T)
    else:
        variances, axes = covariances[0].T, np.ones((1, 1, 1))
    steps = sds * (axes * np.sqrt(np.maximum(variances, 0))[:, None]).T
    total = -2 * len(steps) * function(problem.likelihood(means))
    for step in steps:
        total += function(problem.likelihood(means + step)) + function(problem.likelihood(means - step))
    return total / (2 * sds**2)
