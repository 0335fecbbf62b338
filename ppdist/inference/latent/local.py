"""The residuals of nearest-neighbour processes at each distinct site, as sparse unknowns of the linear predictors."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ppdist.core.jit import Array
from ppdist.core.linalg.pairs import Pairs
from ppdist.core.linalg.vecchia import Vecchia
from ppdist.inference.latent.between import Between
from ppdist.inference.latent.sparse import Slots
from ppdist.model.frozen import FrozenModel
from ppdist.solver.projection import Projection
from ppdist.solver.residuals.network import Network, network_of
from ppdist.solver.residuals.pair_covariances import PairCovariances


@dataclass(frozen=True)
class SiteResiduals:
    """The unknowns are each process's residuals in turn, in the network's order and on the scale of its own layer.

    Their effects are each whole layer in turn, in the order of `np.unique`.
    """

    network: Network
    slots: Slots
    projection: Projection
    missed: Array | None  # (processes, n): the share of the variance that is left to white noise, if any is

    @classmethod
    def of(cls, model: FrozenModel, distinct: Array, numbers: Array | None, projection: Projection) -> "SiteResiduals":
        """Take the distinct sites, and the number of each plot's among them. Without it, plots lie `Between` them."""
        network = network_of(model, distinct)
        missed = None
        if numbers is None:
            between = Between.of(model, distinct, projection.plots.sites)
            neighbours = between.neighbours
            weights, missed = map(np.array, zip(*map(between.kriged, projection.bases), strict=True))
        else:
            neighbours = numbers.reshape(1, -1)
            weights = np.ones((len(projection.bases), *neighbours.shape))
        # A process enters the predictors of its own layer, and of the later layers that are correlated with that.
        loading = model.loading
        entered = {
            (process, layer.predictor)
            for group in loading.groups
            for process in range(group.start, group.stop)
            for layer in loading.layers[process : group.stop]
        }
        processes, predictors = np.transpose(sorted(entered))
        unknowns = np.argsort(network.order)[neighbours] + distinct.shape[1] * processes[:, None, None]
        multipliers = projection.columns.mixing[predictors, processes] / projection.root.diagonal()[processes, None]
        slots = Slots(
            np.concatenate(unknowns),
            np.concatenate(multipliers[:, None] * weights[processes]),
            np.repeat(predictors, len(neighbours)),
        )
        return cls(network, slots, projection, missed)

    @functools.cached_property
    def pairs(self) -> Pairs:
        own = self.network.links.pairs
        starts = own.rows * np.arange(len(self.projection.root), dtype=own.first.dtype)[:, None]
        return Pairs((own.first + starts).ravel(), (own.second + starts).ravel(), own.rows * len(starts))

    @functools.cached_property
    def _covariances(self) -> list[PairCovariances]:
        links = self.network.links
        return [
            PairCovariances.of(links, [basis], np.full((1, links.pairs.rows), sd), np.zeros((1, 1)))
            for basis, sd in zip(self.projection.bases, self.projection.root.diagonal(), strict=True)
        ]

    @functools.cached_property
    def _vecchias(self) -> list[Vecchia]:
        assert self.network.sets is not None
        return [Vecchia.of(self.network.sets, own.covariances) for own in self._covariances]

    @functools.cached_property
    def _whiteners(self) -> list[csr_array]:
        return [vecchia.whitener for vecchia in self._vecchias]

    @functools.cached_property
    def precisions(self) -> Array:
        return np.concatenate([vecchia.precisions() for vecchia in self._vecchias])

    def prior_at(self, unknowns: Array) -> tuple[float, Array]:
        deviance = sum(vecchia.log_determinant for vecchia in self._vecchias) + len(unknowns) * np.log(2 * np.pi)
        gradients = []
        for whitener, own in zip(self._whiteners, self._by_process(unknowns), strict=True):
            whitened = whitener @ own
            deviance += whitened @ whitened
            gradients.append(-(whitener.T @ whitened))
        return -float(deviance) / 2, np.concatenate(gradients)

    def effects(self, unknowns: Array, whitened_knots: Array) -> Array:
        processes = self._projected(whitened_knots) + self._by_process(unknowns)
        layers = np.empty(processes.shape)
        layers[:, self.network.order] = self._mixing @ processes
        return layers.ravel()

    def unknowns(self, effects: Array, whitened_knots: Array) -> Array:
        processes = np.linalg.solve(self._mixing, self._by_process(effects)[:, self.network.order])
        return np.ravel(processes - self._projected(whitened_knots))

    @property
    def _mixing(self) -> Array:
        """A, with its columns scaled to a unit diagonal."""
        return np.asarray(self.projection.root / self.projection.root.diagonal())

    def _projected(self, whitened_knots: Array) -> Array:
        """The (processes, sites) projections on the knots."""
        pairs = zip(self._covariances, self._by_process(whitened_knots), strict=True)
        return np.array([own.columns @ knots for own, knots in pairs])

    def _by_process(self, values: Array) -> Array:
        return values.reshape(len(self.projection.root), -1)
