"""The residual of the nearest-neighbour process at each distinct site, as sparse unknowns of one linear predictor."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ppdist.core.jit import Array
from ppdist.core.linalg.pairs import Pairs
from ppdist.core.linalg.vecchia import Vecchia
from ppdist.inference.latent.sparse import Slots
from ppdist.model.frozen import FrozenModel
from ppdist.solver.projection import Projection
from ppdist.solver.residuals.network import Network, network_of
from ppdist.solver.residuals.pair_covariances import PairCovariances


@dataclass(frozen=True)
class SiteResiduals:
    """The unknowns follow the network's order. Their effects are the whole process, in the order of `np.unique`."""

    network: Network
    slots: Slots
    projection: Projection

    @classmethod
    def of(cls, model: FrozenModel, distinct: Array, numbers: Array, projection: Projection) -> "SiteResiduals":
        """Take the distinct sites and the inverse numbers that `np.unique` returns."""
        network = network_of(model, distinct)
        of_plots = np.argsort(network.order)[numbers.reshape(1, -1)]
        return cls(network, Slots(of_plots, np.ones(of_plots.shape), np.zeros(1, int)), projection)

    @property
    def pairs(self) -> Pairs:
        return self.network.links.pairs

    @functools.cached_property
    def _covariances(self) -> PairCovariances:
        loadings = np.full((1, self.pairs.rows), self.projection.root[0, 0])
        return PairCovariances.of(self.network.links, self.projection.bases, loadings, np.zeros((1, 1)))

    @functools.cached_property
    def _vecchia(self) -> Vecchia:
        assert self.network.sets is not None
        return Vecchia.of(self.network.sets, self._covariances.covariances)

    @functools.cached_property
    def _whitener(self) -> csr_array:
        return self._vecchia.whitener

    @functools.cached_property
    def precisions(self) -> Array:
        return self._vecchia.precisions()

    def prior_at(self, unknowns: Array) -> tuple[float, Array]:
        whitened = self._whitener @ unknowns
        deviance = self._vecchia.log_determinant + len(unknowns) * np.log(2 * np.pi) + whitened @ whitened
        return -float(deviance) / 2, -(self._whitener.T @ whitened)

    def effects(self, unknowns: Array, whitened_knots: Array) -> Array:
        at_sites = np.empty(len(unknowns))
        at_sites[self.network.order] = self._covariances.columns @ whitened_knots + unknowns
        return at_sites

    def unknowns(self, effects: Array, whitened_knots: Array) -> Array:
        return np.asarray(effects[self.network.order] - self._covariances.columns @ whitened_knots)
