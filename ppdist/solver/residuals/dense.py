"""The full process with Gaussian outcomes. Its knots are the distinct sites, and all of its covariance is noise."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.core.linalg.gram import Gram
from ppdist.model.frozen import FrozenModel
from ppdist.model.kernels.spatial import correlation_matrix
from ppdist.solver.linear_gaussian import Conditional
from ppdist.solver.plots import GaussianPlots, SingleOutcomePlots
from ppdist.solver.residuals.residual import Covariances, Derivatives, Reduction, Residual, RowSum, Solution
from ppdist.solver.rows import Rows


class DenseResidual(Residual):
    """Whitens the plots with one dense Cholesky factor, so that only the coefficients are left as unknowns."""

    def reduce(
        self, model: FrozenModel, plots: SingleOutcomePlots, ratio: float, parameters: Array, sum_rows: RowSum | None
    ) -> Reduction:
        loading = math.sqrt(ratio)
        dense = _DenseCovariance(model, plots.rows, parameters[None], np.full((1, plots.count), loading), np.eye(1))

        def knot_values(z: Array, gamma: Array, tau2: float, rng: np.random.Generator | None) -> Array:
            return loading * dense.knot_values(gamma, math.sqrt(tau2), rng)[0]

        return Reduction(dense.gram, knot_values)

    def solve(self, model: FrozenModel, plots: GaussianPlots, covariances: Covariances, prior: Gram) -> Solution:
        loadings = covariances.root.T @ plots.row_multipliers
        dense = _DenseCovariance(model, plots.rows, covariances.kernels, loadings, covariances.nugget_root)
        conditional = Conditional.of(dense.gram, prior)

        def effects(rng: np.random.Generator | None) -> Array:
            _, gamma = conditional.sample(rng)
            return np.append(covariances.root @ dense.knot_values(gamma, 1.0, rng), plots.coefficients(gamma))

        def derivatives() -> Derivatives:
            _, mean = conditional.sample(None)
            by_loadings, by_kernels, by_nugget = dense.pull_back(mean, blas.invert_from_factor(conditional.root))
            return Derivatives(plots.row_multipliers @ by_loadings.T, by_kernels, by_nugget)

        return Solution(conditional.log_likelihood, effects, derivatives)

    def solve_operations(self, model: FrozenModel, plots: GaussianPlots) -> float:
        return float(plots.observations) ** 3


@dataclass(frozen=True)
class _DenseCovariance:
    """The covariance of all rows given the coefficients: that of k processes, plus the nugget."""

    model: FrozenModel
    rows: Rows
    kernels: Array  # (k, parameters)
    loadings: Array  # (k, rows): how much of each process enters each row
    nugget_root: Array  # (q, q)

    @functools.cached_property
    def _correlations(self) -> list[Array]:
        """Each process's correlation matrix between the distinct sites."""
        model = self.model
        return [correlation_matrix(model.kernel, model.knot_points, parameters) for parameters in self.kernels]

    @functools.cached_property
    def _correlation_factors(self) -> list[Array]:
        return [blas.cholesky(matrix) for matrix in self._correlations]

    def _between_rows(self, process: int) -> Array:
        """One process's correlation matrix between the rows, in a new array."""
        sites = self.rows.site_numbers
        return self._correlations[process].take(sites, axis=0).take(sites, axis=1)

    @functools.cached_property
    def _factor(self) -> Array:
        covariance = np.zeros((len(self.rows.site_numbers),) * 2)
        row_pairs, outcome_pairs = self.rows.same_plot
        covariance[row_pairs] = (self.nugget_root @ self.nugget_root.T)[outcome_pairs]
        for process, loadings in enumerate(self.loadings):
            term = self._between_rows(process)
            term *= loadings
            term *= loadings[:, None]
            covariance += term
        return blas.cholesky(covariance)

    @functools.cached_property
    def gram(self) -> Gram:
        whitened = blas.solve_lower(self._factor, self.rows.columns.T.copy())
        return Gram.of_whitened(whitened.T.copy(), 2 * float(np.log(self._factor.diagonal()).sum()))

    def _errors(self, gamma: Array) -> Array:
        return self.rows.columns[-1] - gamma @ self.rows.columns[:-1]

    def _solve(self, vector: Array) -> Array:
        return blas.solve_vector(self._factor, blas.solve_vector(self._factor, vector), transpose=True)

    def knot_values(self, gamma: Array, sd: float, rng: np.random.Generator | None) -> Array:
        """Draw the (k, m) processes at the distinct sites given γ. Without `rng`, give their mean.

        They are drawn from the prior, and then what that draw leaves unexplained is kriged (Matheron's rule). `sd`
        scales both the processes and the noise.
        """
        rows = self.rows
        errors = self._errors(gamma)
        values = np.zeros((len(self.loadings), self.model.knots.shape[1]))
        if rng is not None:
            values = np.array([sd * factor @ rng.standard_normal(len(factor)) for factor in self._correlation_factors])
            noise = sd * self.nugget_root @ rng.standard_normal(rows.seen.size).reshape(rows.seen.shape)
            errors -= (self.loadings * values[:, rows.site_numbers]).sum(axis=0) + noise[rows.seen]
        kriged = [
            correlations @ np.bincount(rows.site_numbers, weights)
            for correlations, weights in zip(self._correlations, self.loadings * self._solve(errors), strict=True)
        ]
        return values + kriged

    def pull_back(self, gamma: Array, covariance: Array) -> tuple[Array, Array, Array]:
        """Return the log likelihood's derivatives by the loadings, the kernels' parameters and the nugget.

        `gamma` and `covariance` are the posterior mean and covariance of γ.
        """
        rows = self.rows
        precision = blas.invert_from_factor(self._factor)
        weighted = rows.columns[:-1] @ precision
        scores = self._solve(self._errors(gamma))
        by_covariance = (np.outer(scores, scores) - precision + weighted.T @ covariance @ weighted) / 2

        points = self.model.knot_points.take(rows.site_numbers, axis=1)
        by_loadings = []
        by_kernels = []
        for process, (parameters, loadings) in enumerate(zip(self.kernels, self.loadings, strict=True)):
            by_loadings.append(2 * (by_covariance * self._between_rows(process)) @ loadings)
            by_correlations = by_covariance * loadings * loadings[:, None]
            by_kernels.append(self.model.kernel.pull_back(points, points, parameters, by_correlations))
        row_pairs, outcome_pairs = rows.same_plot
        by_nugget = np.zeros(self.nugget_root.shape)
        np.add.at(by_nugget, outcome_pairs, by_covariance[row_pairs])
        return np.array(by_loadings), np.array(by_kernels), by_nugget
