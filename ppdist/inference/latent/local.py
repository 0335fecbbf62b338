"""The problem of the nearest-neighbour process, with one predictor. The residual at each site is one more unknown.

Those come last, and are eliminated first. Their precision, Vecchia's plus the likelihood's curvature, is sparse.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.core.linalg.sparse import Cholesky
from ppdist.core.linalg.vecchia import Vecchia
from ppdist.inference.latent.problem import Problem
from ppdist.inference.latent.root import Root
from ppdist.model.frozen import FrozenModel
from ppdist.solver.residuals.network import Network, network_of
from ppdist.solver.residuals.sparse import Residual


@dataclass(frozen=True)
class Places:
    """The distinct sites. The unknowns follow the network's order, and the effects that of `np.unique`."""

    network: Network
    of_plots: Array

    @classmethod
    def of(cls, model: FrozenModel, distinct: Array, numbers: Array) -> "Places":
        network = network_of(model, distinct)
        return cls(network, np.argsort(network.order)[numbers.ravel()])

    def sums(self, weights: Array) -> csr_array:
        """The matrix that adds the plots of each site up, with these weights."""
        return csr_array((weights, (self.of_plots, np.arange(len(weights)))))


@dataclass(frozen=True)
class _LocalRoot(Root):
    places: Places
    sparse: Cholesky
    ties: Array  # (sites, dense unknowns): the precision between the two, whitened by the sparse factor

    @property
    def diagonal(self) -> Array:
        return np.concatenate([self.dense.diagonal(), self.sparse.diagonal])

    def solve(self, vector: Array, *, transpose: bool = False) -> Array:
        smooth, rough = np.split(vector, [len(self.dense)])
        if transpose:
            smooth = super().solve(smooth, transpose=True)
            return np.concatenate([smooth, self.sparse.solve(rough - self.ties @ smooth, transpose=True)])
        rough = self.sparse.solve(rough)
        return np.concatenate([super().solve(smooth - rough @ self.ties), rough])

    def predictor_covariances(self) -> Array:
        own, loads = self.places.of_plots, self.columns.loaded()
        left = loads - self.sparse.solve(self.ties, transpose=True)[own]  # when the residuals have followed
        whitened = blas.solve_lower(self.dense, left.T.copy())
        rough = self.sparse.inverse()[self.places.network.links.diagonal]
        return (rough[own] + np.einsum("un,un->n", whitened, whitened))[None, None]


@dataclass(frozen=True)
class LocalProblem(Problem):
    places: Places

    @functools.cached_property
    def _residual(self) -> Residual:
        links, projection = self.places.network.links, self.projection
        return Residual.of(
            links, projection.bases, np.full((1, links.pairs.rows), projection.root[0, 0]), np.zeros((1, 1))
        )

    @functools.cached_property
    def _vecchia(self) -> tuple[csr_array, Array, float]:
        """Its sparse whitener, its precisions, and the log of its normaliser."""
        sets = self.places.network.sets
        assert sets is not None
        found = Vecchia.of(sets, self._residual.covariances)
        log_normaliser = -(found.log_determinant + len(found.sds) * np.log(2 * np.pi)) / 2
        return found.whitener, found.precisions(), float(log_normaliser)

    @property
    def size(self) -> int:
        return self.projection.size + self.places.network.links.pairs.rows

    def _split(self, unknowns: Array) -> list[Array]:
        return np.split(unknowns, [self.projection.size])

    def means(self, unknowns: Array) -> Array:
        smooth, rough = self._split(unknowns)
        return super().means(smooth) + rough[self.places.of_plots]

    def gather(self, slope: Array) -> Array:
        return np.concatenate([super().gather(slope), np.bincount(self.places.of_plots, slope[0])])

    def prior_at(self, unknowns: Array) -> tuple[float, Array]:
        (smooth, rough), (whitener, _, log_normaliser) = self._split(unknowns), self._vecchia
        (log_density, pull), whitened = super().prior_at(smooth), whitener @ rough
        return log_density + log_normaliser - whitened @ whitened / 2, np.concatenate([pull, -(whitener.T @ whitened)])

    def root(self, weights: Array) -> Root:
        network, columns, precisions = self.places.network, self.projection.columns, self._vecchia[1].copy()
        precisions[network.links.diagonal] += np.bincount(self.places.of_plots, weights[0, 0])
        sparse = network.pattern.factorise(precisions)
        ties, matrix = sparse.solve(self.places.sums(weights[0, 0]) @ columns.loaded()), columns.gram(weights)
        matrix[:-1, :-1] -= ties.T @ ties
        return _LocalRoot(self._dense_root(matrix), columns, self.places, sparse, ties)

    def effects(self, unknowns: Array) -> Array:
        """After the usual ones, the whole process at the sites."""
        (smooth, rough), at_sites = self._split(unknowns), np.empty(self.size - self.projection.size)
        at_sites[self.places.network.order] = self._residual.columns @ smooth[: self.knot_count] + rough
        return np.concatenate([super().effects(smooth), at_sites])

    def unknowns(self, effects: Array) -> Array:
        usual, at_sites = self._split(effects)
        smooth = super().unknowns(usual)
        projected = self._residual.columns @ smooth[: self.knot_count]
        return np.concatenate([smooth, at_sites[self.places.network.order] - projected])
