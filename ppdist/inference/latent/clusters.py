"""What the knots miss at each cluster of plots, as sparse unknowns. They are in units of their own SD."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg.pairs import Pairs
from ppdist.inference.latent.sparse import Slots


@dataclass(frozen=True)
class ClusterResiduals:
    """They are held predictor by predictor. No store keeps them, because the modified process predicts without."""

    numbers: Array  # (n,): that of each plot's cluster
    variances: Array  # (predictors, n): the residual's

    @functools.cached_property
    def slots(self) -> Slots:
        predictors = np.arange(len(self.variances))
        return Slots(self.numbers + (self.numbers.max() + 1) * predictors[:, None], np.sqrt(self.variances), predictors)

    @functools.cached_property
    def pairs(self) -> Pairs:
        unknowns = np.arange(self.slots.unknowns.max() + 1)
        return Pairs(unknowns, unknowns, len(unknowns))

    @property
    def precisions(self) -> Array:
        return np.ones(self.pairs.rows)

    def prior_at(self, unknowns: Array) -> tuple[float, Array]:
        return -float(unknowns @ unknowns + len(unknowns) * math.log(2 * math.pi)) / 2, -unknowns

    def effects(self, unknowns: Array, whitened_knots: Array) -> Array:
        return unknowns

    def unknowns(self, effects: Array, whitened_knots: Array) -> Array:
        return effects
