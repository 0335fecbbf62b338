"""The density of β and the knot values, given the kernel parameters.

The unknowns x are in the solver's order and terms: every predictor's whitened knot values z, then every one's γ.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppdist.core import blas
from ppdist.core.jit import Array
from ppdist.core.solver import Factorisation, Gram, unexplained
from ppdist.model.frozen import FrozenModel
from ppdist.model.kernels import KnotBasis
from ppdist.model.likelihoods import Expansion
from ppdist.model.plots import CountPlots


@dataclass(frozen=True)
class Point:
    unknowns: Array
    log_density: float  # of the data and the unknowns
    gradient: Array
    weights: Array  # (k, k, n): the likelihood's curvature at each plot


@dataclass(frozen=True)
class Problem:
    plots: CountPlots
    prior: Gram
    columns: Array  # (k, m + p, n): σ b(s) above Q'
    variance: Array | None  # (k, n): what the knots miss, if the process keeps it
    factors: Array  # (k, m, m): σ L, from z to the knot values
    dispersion: float

    @classmethod
    def of(cls, model: FrozenModel, plots: CountPlots, prior: Gram, values: dict[str, Any]) -> "Problem":
        (count, rows), m = plots.offset.shape, model.knots.shape[1]
        columns, factors = np.empty((count, m + len(plots.columns), rows)), np.empty((count, m, m))
        columns[:, m:] = plots.columns
        variance = np.empty((count, rows)) if model.process.keeps_residual and model.process.chooses_knots else None
        for k in range(count if m else 0):
            basis, sigma2 = KnotBasis.at(model.kernel, model.knot_points, values["kernel"][k]), values["sigma2"][k]
            block = basis.fill(plots.sites, columns[k, :m])
            if variance is not None:
                variance[k] = sigma2 * unexplained(block)
            block *= math.sqrt(sigma2)
            factors[k] = math.sqrt(sigma2) * basis.factor
        return cls(plots, prior, columns, variance, factors, float(values.get("dispersion", 0.0)))

    @property
    def size(self) -> int:
        return self.columns.shape[0] * self.columns.shape[1]

    @property
    def knot_count(self) -> int:
        """Of all predictors together."""
        return self.factors.shape[0] * self.factors.shape[1]

    def by_predictor(self, unknowns: Array) -> Array:
        """(k, m + p, ...) from (unknowns, ...)."""
        return unknowns[self._places]

    def in_order(self, by_predictor: Array) -> Array:
        """The inverse of `by_predictor`, for a vector."""
        unknowns = np.empty(self.size)
        unknowns[self._places] = by_predictor
        return unknowns

    @functools.cached_property
    def _places(self) -> Array:
        count, (z, gamma) = len(self.columns), np.split(np.arange(self.size), [self.knot_count])
        return np.hstack([z.reshape(count, len(z) // count), gamma.reshape(count, len(gamma) // count)])

    def means(self, unknowns: Array) -> Array:
        return self.plots.offset + (self.by_predictor(unknowns)[:, None] @ self.columns)[:, 0]

    def likelihood(self, means: Array, blur: Array | None = None) -> Expansion:
        """`blur` is more variance for each predictor at each plot."""
        variance = self.variance
        if blur is not None:
            variance = np.ascontiguousarray(blur if variance is None else variance + blur)
        return self.plots.likelihood(np.ascontiguousarray(means), variance, self.dispersion)

    def gather(self, slope: Array) -> Array:
        """From derivatives by the (k, n) means to those by the unknowns."""
        return self.in_order((self.columns @ np.ascontiguousarray(slope)[:, :, None])[:, :, 0])

    def prior_at(self, unknowns: Array) -> tuple[float, Array]:
        """The log density and its gradient."""
        z, extended, lower = (
            unknowns[: self.knot_count],
            np.append(unknowns[self.knot_count :], -1.0),
            self.prior.matrix,
        )
        pull = lower @ extended + extended @ lower - lower.diagonal() * extended
        deviance = z @ z + extended @ pull + (len(z) + self.prior.rows) * math.log(2 * math.pi)
        return -float(deviance + self.prior.log_determinant) / 2, -np.concatenate([z, pull[:-1]])

    def __call__(self, unknowns: Array) -> Point:
        expansion, (log_prior, pull) = self.likelihood(self.means(unknowns)), self.prior_at(unknowns)
        log_density, gradient = expansion.value + log_prior, self.gather(expansion.slope) + pull
        return Point(unknowns, log_density if math.isfinite(log_density) else -math.inf, gradient, expansion.curvature)

    def root(self, weights: Array) -> Array:
        """The Cholesky factor of the precision, from the linear-Gaussian problem with these working weights."""
        gram = Gram.of_weighted(self.columns, weights, len(self.plots.columns))
        return Factorisation.of(gram, self.size - self.knot_count).condition(1.0, self.prior).root

    def effects(self, unknowns: Array) -> Array:
        """The knot values and then β, as one vector: these mean the same whatever the kernel parameters."""
        z, gamma = np.split(self.by_predictor(unknowns), [self.factors.shape[1]], axis=1)
        beta = self.plots.least_squares + gamma @ self.plots.rotation.T
        return np.concatenate([(self.factors @ z[:, :, None]).ravel(), beta.ravel()])

    def unknowns(self, effects: Array) -> Array:
        values, beta = np.split(self.by_predictor(effects), [self.factors.shape[1]], axis=1)
        z = [blas.solve_vector(factor, row) for factor, row in zip(self.factors, values, strict=True)]
        gamma = np.linalg.solve(self.plots.rotation, (beta - self.plots.least_squares).T).T
        return np.concatenate([np.ravel(z), gamma.ravel()])
