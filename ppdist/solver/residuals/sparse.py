"""Residuals that tie each plot to those near it: by a taper, or by Vecchia's (1988) nearest-neighbour approximation."""

import math

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.core.linalg.gram import Gram
from ppdist.model.frozen import FrozenModel
from ppdist.solver.basis import KnotBasis
from ppdist.solver.linear_gaussian import Conditional
from ppdist.solver.plots import GaussianPlots, LatentPlots, SingleOutcomePlots
from ppdist.solver.residuals import residual
from ppdist.solver.residuals.network import network_of
from ppdist.solver.residuals.pair_covariances import PairCovariances
from ppdist.solver.residuals.residual import Covariances, Derivatives, Reduction, RowSum, Solution


class SparseResidual(residual.Residual):
    """Whitens the plots with a sparse factor. The `Network` says which pairs it has, and how it is made."""

    links_plots = True
    reduces_to_knots = True

    def reduce(
        self, model: FrozenModel, plots: SingleOutcomePlots, ratio: float, parameters: Array, sum_rows: RowSum | None
    ) -> Reduction:
        basis = KnotBasis.at(model.kernel, model.knot_points, parameters)
        network = network_of(model, plots.sites)
        loadings = np.full((1, plots.count), math.sqrt(ratio))
        pairs = PairCovariances.of(network.links, [basis], loadings, np.eye(1), plots.columns[:, network.order])
        gram = network.factorise(pairs.covariances).gram(pairs.columns)
        return Reduction.on_knots(gram, ratio, lambda: basis)

    def solve(self, model: FrozenModel, plots: GaussianPlots, covariances: Covariances, prior: Gram) -> Solution:
        network = network_of(model, plots.sites, plots.seen)
        multipliers = plots.row_multipliers[:, network.order]
        bases = [KnotBasis.at(model.kernel, model.knot_points, parameters) for parameters in covariances.kernels]
        loadings = np.ascontiguousarray(covariances.root.T @ multipliers)
        columns = plots.rows.columns[:, network.order]
        pairs = PairCovariances.of(network.links, bases, loadings, covariances.nugget, columns)
        factor = network.factorise(pairs.covariances)
        conditional = Conditional.of(factor.gram(pairs.columns), prior)

        def effects(rng: np.random.Generator | None) -> Array:
            z, gamma = conditional.sample(rng)
            at_knots = [basis.factor @ row for basis, row in zip(bases, z.reshape(len(bases), -1), strict=True)]
            return np.append(covariances.root @ at_knots, plots.coefficients(gamma))

        def derivatives() -> Derivatives:
            # The posterior mean of (y - H x)(y - H x)' is F F', where F is [H y] times this matrix.
            moment_root = np.eye(model.unknowns + 1)
            moment_root[:-1, :-1] = blas.invert_lower(conditional.root).T
            moment_root[:-1, -1] = -np.concatenate(conditional.sample(None))
            weighted, by_covariances = factor.pull_back(pairs.columns @ moment_root)
            by_bases = weighted @ -moment_root[: model.unknowns - len(plots.rotation)].T
            by_loadings, by_kernels, by_nugget = pairs.pull_back(by_bases, by_covariances, len(plots.seen))
            return Derivatives(multipliers @ by_loadings.T, by_kernels, by_nugget)

        return Solution(conditional.log_likelihood, effects, derivatives)

    def reduce_operations(self, model: FrozenModel, plots: SingleOutcomePlots) -> float:
        return _whitening_operations(model, plots.count, has_fill_in=model.process.taper is not None)

    def solve_operations(self, model: FrozenModel, plots: GaussianPlots) -> float:
        return 4 * _whitening_operations(model, plots.observations, has_fill_in=model.process.taper is not None)

    def latent_operations(self, model: FrozenModel, plots: LatentPlots) -> float:
        """The fill-in is between all processes' residuals at two sites, and so grows with the cube of their number."""
        layers = len(model.loading.layers)
        return 3 * layers * _whitening_operations(model, plots.count, has_fill_in=True, fill_in_factor=layers**2)

    def working_bytes(self, model: FrozenModel, plots: int) -> int:
        """The memory for the rows' bases, and for the network with a covariance at each of its pairs."""
        neighbours = _neighbour_rows(model)
        return len(model.designs) * plots * (8 * model.unknowns + 2 * neighbours**2 + 100 * neighbours)


def _neighbour_rows(model: FrozenModel) -> int:
    return (model.process.neighbours or 0) * len(model.designs)


def _whitening_operations(model: FrozenModel, rows: int, *, has_fill_in: bool, fill_in_factor: int = 1) -> float:
    """The cost of one factorisation and Gram matrix. The factors allow roughly for how much slower sparse work is.

    A general sparse Cholesky factor has fill-in, which on a plane costs in proportion to the rows to the power 3/2.
    """
    neighbours = min(_neighbour_rows(model), rows)
    fill_in = 6000 * fill_in_factor * rows**0.5 if has_fill_in else 0.0
    return rows * (2.0 * model.unknowns**2 + 25 * neighbours * model.unknowns + 5 * neighbours**3 + fill_in)
