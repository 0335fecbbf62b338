"""The gradient of the approximate marginal likelihood, by Laplace's normal or by the refined one.

Laplace's is  ℓ(x̂) - ½ log |I + H' W H|. Besides their direct terms, the parameters move the mode x̂ and with it the
curvature W. One adjoint vector covers that for all of them: the same shift that corrects the mean. A refined normal
is a stationary point of its marginal, and has only the direct terms.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.inference.latent.normal import Normal, averaged_bend
from ppdist.inference.latent.problem import Problem
from ppdist.model.families.likelihood import Expansion
from ppdist.solver.columns import apply

_NUDGE = 0.2  # SDs; shorter differences would magnify the error of the likelihoods' own integrals
_DISPERSION_NUDGE = 1e-3


def derivatives(problem: Problem, normal: Normal) -> tuple[Array, Array, Array]:
    """By A, by the kernels' parameters, and by the log dispersions."""
    projection, covariance = problem.projection, blas.invert_from_factor(normal.root.dense)
    if (refined := normal.stand_ins) is not None:
        weights, pairs = refined.weights, [(refined.slope, normal.centre)]
        spread = projection.columns.spread(covariance, weights)
        by_variance = _by_variance(problem.likelihood(refined.cavity_means, refined.cavity))

        def height(changed: Problem) -> float:
            return changed.likelihood(refined.cavity_means, refined.cavity).value

    else:
        at_mode = problem.likelihood(means := problem.means(normal.centre))
        weights, spread = at_mode.curvature, projection.columns.spread(covariance, at_mode.curvature)
        skew, bend = averaged_bend(
            problem, means, spread.predictors, lambda found: np.array([found.slope, _by_variance(found)]), _NUDGE
        )
        moved = projection.columns.means(shift := covariance @ problem.gather(skew))
        pairs = [(at_mode.slope + skew - apply(weights, moved), normal.centre), (at_mode.slope, shift)]
        up, down = (_by_variance(problem.likelihood(means + sign * _NUDGE * moved)) for sign in (1, -1))
        by_variance = _by_variance(at_mode) + bend + (up - down) / (2 * _NUDGE)

        def height(changed: Problem) -> float:
            found = changed.likelihood(means)
            return float(found.value + np.vdot(found.slope, moved) - np.vdot(found.curvature, spread.predictors) / 2)

    by_residual = by_variance * np.eye(len(by_variance))[..., None]
    return *projection.pull_back(pairs, weights, spread, by_residual), _by_dispersion(problem, height)


def _by_variance(found: Expansion) -> Array:
    """The derivative by each predictor's noise variance. A blurred density obeys the heat equation."""
    return (found.slope**2 - np.diagonal(found.curvature).T) / 2


def _by_dispersion(problem: Problem, height: Callable[[Problem], float]) -> Array:
    factors = math.exp(_DISPERSION_NUDGE) ** np.eye(len(problem.dispersion))
    up, down = (
        [height(replace(problem, dispersion=problem.dispersion * factor**sign)) for factor in factors]
        for sign in (1, -1)
    )
    return np.subtract(up, down) / (2 * _DISPERSION_NUDGE)
