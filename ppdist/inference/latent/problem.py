"""The density of β and the knot values, given the covariance parameters. The unknowns are those of a `Projection`."""

import math
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.core.linalg.gram import Gram
from ppdist.model.families.likelihood import Expansion
from ppdist.solver.columns import Columns
from ppdist.solver.linear_gaussian import Conditional
from ppdist.solver.plots import LatentPlots
from ppdist.solver.projection import Projection


@dataclass(frozen=True)
class Point:
    """The joint density of the data and the unknowns, expanded around one value of the unknowns."""

    unknowns: Array
    log_density: float
    gradient: Array
    weights: Array  # (q, q, n): the likelihood's curvature at each plot


@dataclass(frozen=True)
class PrecisionFactor:
    """The lower Cholesky factor L of the precision of a normal approximation to the unknowns."""

    dense: Array  # the factor for the knot values and coefficients, with any other unknowns integrated out
    columns: Columns

    @property
    def diagonal(self) -> Array:
        return np.diagonal(self.dense)

    def solve(self, vector: Array, *, transpose: bool = False) -> Array:
        """Multiply a vector by the inverse of L, or of its transpose."""
        return blas.solve_vector(self.dense, vector, transpose=transpose)

    def predictor_covariances(self) -> Array:
        """The (q, q, n) covariance of the linear predictors at each plot."""
        return self.columns.site_covariances(blas.invert_from_factor(self.dense)).predictors


@dataclass(frozen=True)
class Problem:
    """A latent Gaussian model at one value of its covariance parameters."""

    plots: LatentPlots
    prior: Gram  # of the coefficients
    projection: Projection
    parameters: Array  # the response's own, as `OwnParameters` lists them

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return self.projection.size

    @property
    def knot_count(self) -> int:
        return self.projection.knot_count

    def means(self, unknowns: Array) -> Array:
        """The (q, n) linear predictors, without what the knots miss."""
        return self.plots.offset + self.projection.columns.means(unknowns)

    def likelihood(self, means: Array, extra_variance: Array | None = None) -> Expansion:
        """Expand the likelihood with what the knots miss integrated out, and normal noise of any `extra_variance`."""
        variance = self.projection.residual_variances
        if extra_variance is not None:
            variance = np.ascontiguousarray(extra_variance if variance is None else variance + extra_variance)
        return self.plots.likelihood(np.ascontiguousarray(means), variance, self.parameters)

    def gather(self, slope: Array) -> Array:
        """Turn (q, n) derivatives by the predictors into the gradient by the unknowns."""
        return self.projection.columns.gather(slope)

    def prior_at(self, unknowns: Array) -> tuple[float, Array]:
        """Return the log prior density of the unknowns, and its gradient."""
        z = unknowns[: self.knot_count]
        extended = np.append(unknowns[self.knot_count :], -1.0)
        lower = self.prior.matrix  # holds only the lower triangle
        weighted = lower @ extended + extended @ lower - lower.diagonal() * extended
        deviance = z @ z + extended @ weighted + (len(z) + self.prior.rows) * math.log(2 * math.pi)
        return -float(deviance + self.prior.log_determinant) / 2, -np.concatenate([z, weighted[:-1]])

    def __call__(self, unknowns: Array) -> Point:
        expansion = self.likelihood(self.means(unknowns))
        log_prior, prior_gradient = self.prior_at(unknowns)
        log_density = expansion.value + log_prior
        gradient = self.gather(expansion.slope) + prior_gradient
        return Point(unknowns, log_density if math.isfinite(log_density) else -math.inf, gradient, expansion.curvature)

    def factorise(self, weights: Array) -> PrecisionFactor:
        """Factorise the precision of the linear-Gaussian problem with these (q, q, n) working weights."""
        return PrecisionFactor(self._dense_factor(self.projection.columns.gram(weights)), self.projection.columns)

    def _dense_factor(self, matrix: Array) -> Array:
        return Conditional.of(Gram(matrix, 0.0, 0), self.prior).root

    def effects(self, unknowns: Array) -> Array:
        return self.projection.effects(unknowns)

    def unknowns(self, effects: Array) -> Array:
        return self.projection.unknowns(effects)
