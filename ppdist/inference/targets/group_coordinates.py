"""The coordinates of the covariance of one block of group effects: the logs of its variances, and its correlations."""

import math
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.targets.bounds import confine
from ppdist.model.frozen import FrozenModel
from ppdist.model.group_layout import GroupBlock
from ppdist.model.priors.covariances import Covariance, CovariancePrior
from ppdist.model.priors.distributions import ScalarPrior

_CORRELATION_SHAPE = 2.0  # of their LKJ prior, which leans slightly towards no correlation
_FIRST_SHARE = 0.2  # of the predictor's variance, at which a search starts: a round number


@dataclass(frozen=True)
class GroupCoordinates:
    priors: list[ScalarPrior]  # of each variance
    log_units: Array  # of each: the variance at which its coefficient would hold all of the predictor's

    @classmethod
    def of(cls, model: FrozenModel, block: GroupBlock, unit: float) -> "GroupCoordinates":
        """`unit` is the rough variance of the block's linear predictor."""
        priors = [model.scalar_priors[name] for name in block.variance_names]
        return cls(priors, np.log(unit / np.array(block.effect.mean_squares)))

    @property
    def size(self) -> int:
        return math.comb(len(self.priors) + 1, 2)

    @property
    def block_sizes(self) -> list[int]:
        """A grid has at most three dimensions."""
        return [self.size] if self.size <= 3 else [1] * self.size

    def start(self) -> Array:
        position = np.zeros(self.size)
        for k, (prior, log_unit) in enumerate(zip(self.priors, self.log_units, strict=True)):
            position[k] = np.clip(math.log(_FIRST_SHARE) + log_unit, *prior.log_bounds) - log_unit
        return position

    def root(self, position: Array) -> tuple[Array, float]:
        """The Cholesky factor of the covariance, and the position's log prior density."""
        width = len(self.priors)
        log_variances = np.empty(width)
        log_prior = 0.0
        for k, (prior, log_unit) in enumerate(zip(self.priors, self.log_units, strict=True)):
            log_variances[k], log_slope = confine(position[k] + log_unit, *prior.log_bounds)
            log_prior += log_slope + prior.log_density(log_variances[k])
        covariance = Covariance(log_variances, position[width:], CovariancePrior.lkj(width, _CORRELATION_SHAPE))
        return covariance.root, log_prior + covariance.log_prior
