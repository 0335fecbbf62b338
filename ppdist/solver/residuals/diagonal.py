"""Residuals that are independent between plots, so that each plot is whitened on its own."""

import functools
import math

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.core.linalg.gram import ROWS, Gram
from ppdist.model.frozen import FrozenModel
from ppdist.solver.basis import KnotBasis
from ppdist.solver.columns import apply, product, whitened_gram
from ppdist.solver.linear_gaussian import Conditional, standardise, unexplained
from ppdist.solver.plots import GaussianPlots, SingleOutcomePlots
from ppdist.solver.projection import Projection
from ppdist.solver.residuals.residual import Covariances, Derivatives, Reduction, Residual, RowSum, Solution


class DiagonalResidual(Residual):
    """The modified predictive process (Finley et al. 2009), which adds what the knots miss to each plot's noise."""

    is_white = True
    takes_row_sum = True
    reduces_to_knots = True

    def reduce(
        self, model: FrozenModel, plots: SingleOutcomePlots, ratio: float, parameters: Array, sum_rows: RowSum | None
    ) -> Reduction:
        basis = KnotBasis.at(model.kernel, model.knot_points, parameters)
        sum_rows = sum_rows or functools.partial(low_rank_gram, sites=plots.sites, columns=plots.columns)
        gram = sum_rows(basis, ratio, self.variance(ratio))
        return Reduction.on_knots(gram, ratio, lambda: basis)

    def solve(self, model: FrozenModel, plots: GaussianPlots, covariances: Covariances, prior: Gram) -> Solution:
        projection = Projection.of(model, plots, covariances.root, covariances.kernels)
        columns = projection.columns
        residual = projection.residual
        noise = covariances.nugget[..., None] + (0.0 if residual is None else residual)
        gram, weights = whitened_gram(columns, noise, plots.seen, plots.residuals)
        conditional = Conditional.of(gram, prior)

        def effects(rng: np.random.Generator | None) -> Array:
            return projection.effects(np.concatenate(conditional.sample(rng)))

        def derivatives() -> Derivatives:
            mean = np.concatenate(conditional.sample(None))
            at_plots = columns.site_covariances(
                blas.invert_from_factor(conditional.root), weights, len(projection.bases)
            )
            slope = apply(weights, plots.residuals - columns.means(mean))
            by_noise = (slope[:, None] * slope + product(product(weights, at_plots.predictors), weights) - weights) / 2
            by_root, by_kernels = projection.pull_back([(slope, mean)], weights, at_plots, by_noise)
            return Derivatives(by_root, by_kernels, by_noise.sum(axis=2))

        return Solution(conditional.log_likelihood, effects, derivatives)

    def solve_operations(self, model: FrozenModel, plots: GaussianPlots) -> float:
        return (3.0 * plots.count + model.unknowns) * model.unknowns**2


class OmittedResidual(DiagonalResidual):
    """The plain predictive process (Banerjee et al. 2008), which drops what the knots miss."""

    def variance(self, sigma2: float) -> float:
        return 0.0


class NoProcess(OmittedResidual):
    """A regression with no spatial process, which has neither a basis nor a residual."""

    takes_row_sum = False
    reduces_to_knots = False

    def reduce(
        self, model: FrozenModel, plots: SingleOutcomePlots, ratio: float, parameters: Array, sum_rows: RowSum | None
    ) -> Reduction:
        return Reduction(Gram.of_whitened(plots.columns, 0.0), lambda *_: np.empty(0))


def low_rank_gram(basis: KnotBasis, ratio: float, residual: float, sites: Array, columns: Array) -> Gram:
    """The Gram matrix for the covariance `ratio` b(s)'b(t), plus 1 + `residual` (1 - |b(s)|²) on the diagonal.

    `columns` is the transpose of [X y]. The basis is made one block of plots at a time, and is never held whole.
    """
    knots = len(basis.factor)
    rows = sites.shape[1]
    size = knots + len(columns)
    matrix = np.zeros((size, size))
    buffer = blas.aligned(size * ROWS)
    variance = np.empty(rows)
    for start in range(0, rows, ROWS):
        part = slice(start, min(start + ROWS, rows))
        block = buffer[: size * (part.stop - start)].reshape(size, -1)
        variance[part] = 1 + residual * unexplained(basis.fill(sites[:, part], block[:knots]))
        block[knots:] = columns[:, part]
        standardise(block, variance[part])
        blas.add_gram(matrix, block)
    matrix[:knots] *= math.sqrt(ratio)
    matrix[:, :knots] *= math.sqrt(ratio)
    return Gram(matrix, float(np.log(variance).sum()), rows)
