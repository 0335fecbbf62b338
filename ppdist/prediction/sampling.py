"""What every predictor offers: predictive draws at sites, and those draws reduced to bands."""

import abc
from collections.abc import Iterator

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.families.quantity import Sample
from ppdist.prediction.outputs.distribution import BlockDistribution
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.sites import Sites

Samples = Iterator[tuple[Array, Sample]]  # blocks of sites: the indices of each, and its draws
Moments = Iterator[tuple[Array, Array, Array]]  # the indices of each block, and its `LinearPredictors.moments`


class BasePredictor(abc.ABC):
    """The base of all predictors. One holds no state between calls, so threads may share it."""

    def __init__(self, request: PredictionRequest) -> None:
        self.request = request
        self._reduction = request.reduction
        self.layout = self._reduction.layout  # of the bands at one time

    @abc.abstractmethod
    def sample(self, sites: Sites) -> Samples:
        """Draw the quantity at the sites, in blocks that are small enough to hold and come in any order."""

    def predict(self, sites: Sites) -> Array:
        """The (bands, sites) values of the layout's variables. Each block of draws is reduced at once, and dropped."""
        bands = np.empty((len(self.layout.bands), len(sites)))
        for members, sample in self.sample(sites):
            block = BlockDistribution(sample, self.request.extras.quantiles, sites, members)
            with np.errstate(over="ignore", invalid="ignore"):
                bands[:, members] = self._reduction(block)
        return bands
