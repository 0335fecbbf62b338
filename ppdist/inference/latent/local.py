"""The problem of the nearest-neighbour process, with one predictor. The residual at each site is one more unknown.

The residuals come after the low-rank unknowns, and are eliminated first. Their precision, Vecchia's plus the
likelihood's curvature, is sparse.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.core.linalg.sparse import Cholesky
from ppdist.core.linalg.vecchia import Vecchia
from ppdist.inference.latent.problem import PrecisionFactor, Problem
from ppdist.model.frozen import FrozenModel
from ppdist.solver.residuals.network import Network, network_of
from ppdist.solver.residuals.pair_covariances import PairCovariances


@dataclass(frozen=True)
class DistinctSites:
    """The distinct sites of the plots. The unknowns follow the network's order, and the effects that of `np.unique`."""

    network: Network
    of_plots: Array  # the number of each plot's site, in the network's order

    @classmethod
    def of(cls, model: FrozenModel, distinct: Array, numbers: Array) -> "DistinctSites":
        """Take the distinct sites and the inverse numbers that `np.unique` returns."""
        network = network_of(model, distinct)
        return cls(network, np.argsort(network.order)[numbers.ravel()])

    def summing_matrix(self, weights: Array) -> csr_array:
        """The (sites, plots) matrix that adds the plots of each site up, with these weights."""
        return csr_array((weights, (self.of_plots, np.arange(len(weights)))))


@dataclass(frozen=True)
class _LocalFactor(PrecisionFactor):
    sites: DistinctSites
    sparse: Cholesky  # the factor for the residuals
    coupling: Array  # (sites, low-rank unknowns): the precision between the two, whitened by the sparse factor

    @property
    def diagonal(self) -> Array:
        return np.concatenate([self.dense.diagonal(), self.sparse.diagonal])

    def solve(self, vector: Array, *, transpose: bool = False) -> Array:
        low_rank, residuals = np.split(vector, [len(self.dense)])
        if transpose:
            low_rank = super().solve(low_rank, transpose=True)
            return np.concatenate([low_rank, self.sparse.solve(residuals - self.coupling @ low_rank, transpose=True)])
        residuals = self.sparse.solve(residuals)
        return np.concatenate([super().solve(low_rank - residuals @ self.coupling), residuals])

    def predictor_covariances(self) -> Array:
        of_plots = self.sites.of_plots
        # How the low-rank unknowns move the predictors, once the residuals have made up for part of that.
        net_design = self.columns.matrix() - self.sparse.solve(self.coupling, transpose=True)[of_plots]
        whitened = blas.solve_lower(self.dense, net_design.T.copy())
        residual_variances = self.sparse.inverse()[self.sites.network.links.diagonal]
        return (residual_variances[of_plots] + np.einsum("un,un->n", whitened, whitened))[None, None]


class _ResidualPrior(NamedTuple):
    whitener: csr_array
    precisions: Array  # at the network's pairs
    log_normaliser: float


@dataclass(frozen=True)
class LocalProblem(Problem):
    """A `Problem` whose unknowns end with the residual at each distinct site."""

    sites: DistinctSites

    @functools.cached_property
    def _pairs(self) -> PairCovariances:
        links = self.sites.network.links
        loadings = np.full((1, links.pairs.rows), self.projection.root[0, 0])
        return PairCovariances.of(links, self.projection.bases, loadings, np.zeros((1, 1)))

    @functools.cached_property
    def _residual_prior(self) -> _ResidualPrior:
        sets = self.sites.network.sets
        assert sets is not None
        vecchia = Vecchia.of(sets, self._pairs.covariances)
        log_normaliser = -(vecchia.log_determinant + len(vecchia.sds) * np.log(2 * np.pi)) / 2
        return _ResidualPrior(vecchia.whitener, vecchia.precisions(), float(log_normaliser))

    @property
    def size(self) -> int:
        return self.projection.size + self.sites.network.links.pairs.rows

    def _split(self, unknowns: Array) -> list[Array]:
        return np.split(unknowns, [self.projection.size])

    def means(self, unknowns: Array) -> Array:
        low_rank, residuals = self._split(unknowns)
        return super().means(low_rank) + residuals[self.sites.of_plots]

    def gather(self, slope: Array) -> Array:
        return np.concatenate([super().gather(slope), np.bincount(self.sites.of_plots, slope[0])])

    def prior_at(self, unknowns: Array) -> tuple[float, Array]:
        low_rank, residuals = self._split(unknowns)
        prior = self._residual_prior
        log_density, gradient = super().prior_at(low_rank)
        whitened = prior.whitener @ residuals
        log_density = log_density + prior.log_normaliser - whitened @ whitened / 2
        return log_density, np.concatenate([gradient, -(prior.whitener.T @ whitened)])

    def factorise(self, weights: Array) -> PrecisionFactor:
        network = self.sites.network
        columns = self.projection.columns
        precisions = self._residual_prior.precisions.copy()
        precisions[network.links.diagonal] += np.bincount(self.sites.of_plots, weights[0, 0])
        sparse = network.pattern.factorise(precisions)
        coupling = sparse.solve(self.sites.summing_matrix(weights[0, 0]) @ columns.matrix())
        matrix = columns.gram(weights)
        matrix[:-1, :-1] -= coupling.T @ coupling
        return _LocalFactor(self._dense_factor(matrix), columns, self.sites, sparse, coupling)

    def effects(self, unknowns: Array) -> Array:
        """The usual effects, and then the whole process at the distinct sites."""
        low_rank, residuals = self._split(unknowns)
        at_sites = np.empty(len(residuals))
        at_sites[self.sites.network.order] = self._pairs.columns @ low_rank[: self.knot_count] + residuals
        return np.concatenate([super().effects(low_rank), at_sites])

    def unknowns(self, effects: Array) -> Array:
        usual, at_sites = self._split(effects)
        low_rank = super().unknowns(usual)
        projected = self._pairs.columns @ low_rank[: self.knot_count]
        return np.concatenate([low_rank, at_sites[self.sites.network.order] - projected])
