"""Laplace's normal approximation to the unknowns of a `Problem`: its mode, its curvature, and a better mean."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.inference.latent.problem import Point, Problem
from ppdist.inference.latent.root import Root
from ppdist.model.families.likelihood import Expansion

_MOST_STEPS = 200
_NUDGE = 0.5  # SDs
_SAFE_STEP = 1.0  # of a predictor
_STALE = 0.4  # a factor is made anew when a step leaves more than this share of the squared distance to the mode


@dataclass(frozen=True)
class PropagationSites:
    """What expectation propagation has put in place of each plot's likelihood."""

    weights: Array  # (q, q, n)
    slope: Array  # (q, n), at the normal's centre
    cavity_means: Array
    cavity: Array


@dataclass(frozen=True)
class Normal:
    centre: Array
    root: Root
    log_peak: float  # the height at which this normal has the problem's mass
    stand_ins: PropagationSites | None = None  # if it is refined

    @property
    def log_scale(self) -> float:
        """Of the map from standard normals to the unknowns."""
        return -float(np.log(self.root.diagonal).sum())

    @property
    def log_mass(self) -> float:
        """Laplace's approximation to the likelihood of the kernel parameters."""
        return self.log_peak + self.log_scale + len(self.centre) / 2 * math.log(2 * math.pi)

    def place(self, normals: Array) -> Array:
        return self.centre + self.root.solve(normals, transpose=True)

    def whiten(self, gradient: Array) -> Array:
        """From a gradient by the unknowns to that by the standard normals."""
        return self.root.solve(gradient)

    def loadings(self, problem: Problem) -> Array:
        """How the first standard normals move the knot values and β, which the rest do not."""
        return problem.projection.changes(blas.invert_lower(self.root.dense).T).T


def approximate(problem: Problem, start: Array, tolerance: float, *, settle: bool) -> Normal:
    """By Newton steps, until the mode is within `tolerance` SDs. A factor serves for as long as its steps do well.

    With `settle`, the curvature is the mode's own, as the marginal likelihood needs.
    """
    point = problem(start)
    if not point.log_density > -math.inf:
        raise FloatingPointError("the start has no mass")
    root, fresh, before = problem.root(point.weights), True, math.inf
    for _ in range(_MOST_STEPS):
        pull = root.solve(point.gradient)
        distance = float(pull @ pull)  # squared, in SDs
        arrived = distance < tolerance**2
        if not fresh and (settle if arrived else distance > _STALE * before):
            root, fresh, before = problem.root(point.weights), True, math.inf
            continue
        step = root.solve(pull, transpose=True)
        # Where few plots have any curvature, a step of a fraction of an SD can still run up another plot's wall.
        if arrived and (distance < 1e-4 or np.abs(problem.means(step) - problem.plots.offset).max() < _SAFE_STEP):
            return Normal(point.unknowns + step, root, point.log_density + distance / 2)
        if (higher := _ascend(problem, point, step, distance)) is not None:
            point, fresh, before = higher, False, distance
        elif not fresh:
            before = 0.0
        elif distance < 1:  # rounding hides the rest of the way
            return Normal(point.unknowns, root, point.log_density)
        else:
            break
    raise FloatingPointError("the search for the mode does not end")


def _ascend(problem: Problem, point: Point, step: Array, distance: float) -> Point | None:
    for halvings in range(30 if distance > 1e-3 else 2):
        trial = problem(point.unknowns + step / 2**halvings)
        # The slope is known to more digits than the height. If it still rises, so did the concave density.
        if trial.log_density > point.log_density or (trial.log_density > -math.inf and trial.gradient @ step > 0):
            return trial
    return None


def skew_shift(problem: Problem, normal: Normal) -> Array:
    """From the mode to the mean: the nested Laplace correction, expanded to first order, for every unknown at once.

    The nested approximation to one unknown's marginal is the joint density along the others' conditional mode, less
    half the log determinant of their curvature. The slope of that term, and the marginal's own skew, move the mean by
    Σ H' t / 2, where t is each plot's third derivative, contracted with the covariance of its predictors.
    """
    covariances = normal.root.predictor_covariances()
    pull = averaged_bend(problem, problem.means(normal.centre), covariances, lambda found: found.slope, _NUDGE)
    return normal.root.solve(normal.whiten(problem.gather(pull)), transpose=True)


def averaged_bend(
    problem: Problem, means: Array, covariances: Array, measure: Callable[[Expansion], Array], nudge: float
) -> Array:
    """Half of a measure's second derivatives by the means, contracted with their (q, q, n) covariances.

    It comes from second differences along each axis of those, over `nudge` SDs.
    """
    variances, axes = np.linalg.eigh(covariances.T) if len(means) > 1 else (covariances[0].T, np.ones((1, 1, 1)))
    spreads = nudge * (axes * np.sqrt(np.maximum(variances, 0))[:, None]).T
    total = -2 * len(spreads) * measure(problem.likelihood(means))
    for spread in spreads:
        total += measure(problem.likelihood(means + spread)) + measure(problem.likelihood(means - spread))
    return total / (2 * nudge**2)
