"""What every predictor offers: the predictive distribution at sites, and that reduced to bands."""

import abc
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.families.quantity import Sample
from ppdist.prediction.outputs.distribution import Block, sampled_block
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.sites import Members, Sites

TOLERANCE = 0.01  # in predictive SDs: how far from the direct formula the shortcuts are promised to leave a result

# Each of these goes through blocks of sites, and gives the indices of each with what is known there.
Blocks = Iterator[tuple[Members, Block]]
Samples = Iterator[tuple[Array, Sample]]
Moments = Iterator[tuple[Array, Array, Array]]  # as `LinearPredictors.moments` gives them


class BasePredictor(abc.ABC):
    """The base of all predictors. No call changes the result of another, so threads may share one."""

    node_count: int | None = None  # of the covariance parameters, if it has found that so few will do

    def __init__(self, request: PredictionRequest) -> None:
        self.request = request
        self._reduction = request.reduction
        self.layout = self._reduction.layout  # of the bands at one time

    @abc.abstractmethod
    def blocks(self, sites: Sites) -> Blocks:
        """The distribution at the sites, in blocks that are small enough to hold and come in any order."""

    def predict(self, sites: Sites, dtype: type = np.float64) -> Array:
        """The (bands, sites) values of the layout's variables. Each block is reduced at once, and dropped."""
        bands: Array = np.empty((len(self.layout.bands), len(sites)), dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            for members, block in self.blocks(sites):
                bands[:, members] = self._reduction(replace(block, **sites.novelty_at(members)))
        return bands

    def means_and_sds(self, sites: Sites) -> Array:
        """The (2, labels, sites) predictive means and SDs alone."""
        moments = np.empty((2, self.request.description.size, len(sites)))
        with np.errstate(over="ignore", invalid="ignore"):
            for members, block in self.blocks(sites):
                moments[..., members] = block.distribution.moments()
        return moments


class SamplingPredictor(BasePredictor):
    """A predictor that knows a distribution by its draws."""

    @abc.abstractmethod
    def sample(self, sites: Sites) -> Samples:
        """Draw the quantity at the sites, in blocks that are small enough to hold and come in any order."""

    def blocks(self, sites: Sites) -> Blocks:
        extras = self.request.extras
        for members, sample in self.sample(sites):
            yield members, sampled_block(sample, extras.quantiles, extras.keep_draws)
