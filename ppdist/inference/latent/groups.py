"""The coefficients of the groups in one block, as sparse unknowns. They are held group by group."""

import functools
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.core.linalg.pairs import Pairs
from ppdist.inference.latent.sparse import Slots
from ppdist.model.group_layout import GroupBlock
from ppdist.model.observed import PlotGroups


@dataclass(frozen=True)
class GroupCoefficients:
    block: GroupBlock
    at_plots: PlotGroups
    root: Array  # the Cholesky factor of the covariance of one group's coefficients

    @functools.cached_property
    def slots(self) -> Slots:
        width = self.block.width
        unknowns = self.at_plots.codes * width + np.arange(width)[:, None]
        return Slots(unknowns, self.at_plots.multipliers.T, np.full(width, self.block.predictor))

    @functools.cached_property
    def pairs(self) -> Pairs:
        starts = np.arange(0, self.block.size, self.block.width)[:, None]
        first, second = (np.ravel(starts + within) for within in np.tril_indices(self.block.width))
        return Pairs(first, second, self.block.size)

    @functools.cached_property
    def _precision(self) -> Array:
        return blas.invert_from_factor(self.root)

    @property
    def precisions(self) -> Array:
        return np.tile(self._precision[np.tril_indices(self.block.width)], len(self.block.effect.groups))

    def prior_at(self, unknowns: Array) -> tuple[float, Array]:
        by_group = unknowns.reshape(-1, self.block.width)
        weighted = np.ravel(by_group @ self._precision)
        log_normaliser = len(by_group) * np.log(np.sqrt(2 * np.pi) * self.root.diagonal()).sum()
        return -float(unknowns @ weighted / 2 + log_normaliser), -weighted

    def effects(self, unknowns: Array, whitened_knots: Array) -> Array:
        return unknowns

    def unknowns(self, effects: Array, whitened_knots: Array) -> Array:
        return effects
