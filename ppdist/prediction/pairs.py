"""Predictors that combine the draws of two others: the two times of a change, or the parts of a two-part model."""

import abc

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.families.quantity import Sample
from ppdist.prediction.base import Samples, SamplingPredictor
from ppdist.prediction.interpolation.over_space import LARGEST_SQUARE
from ppdist.prediction.outputs.converters import with_derived
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.sites import Sites

# The most values that are held of the first predictor: just over one largest square of pixels with 500 draws.
_HELD_VALUES = 8_500_000


class _PairPredictor(SamplingPredictor):
    def __init__(
        self, request: PredictionRequest, first: SamplingPredictor, second: SamplingPredictor, draw_count: int
    ) -> None:
        super().__init__(request)
        self._first = first
        self._second = second
        self._label_count = first.request.description.size
        self._draw_count = draw_count

    def sample(self, sites: Sites) -> Samples:
        size = max(_HELD_VALUES // self._label_count // self._draw_count, 1)
        for block in sites.places.blocks(LARGEST_SQUARE):
            for start in range(0, len(block), size):
                members = block[start : start + size]
                with np.errstate(over="ignore", invalid="ignore"):
                    sample = self._sample_block(sites[members])
                yield members, sample

    @abc.abstractmethod
    def _sample_block(self, sites: Sites) -> Sample: ...

    def _combined(self, for_first: Sites, for_second: Sites, operation: np.ufunc) -> Array:
        """The operation's result for the second predictor's draws and the first's, in that order."""
        values = np.empty((self._label_count, len(for_first), self._draw_count))
        for members, sample in self._first.sample(for_first):
            values[:, members] = sample.values
        for members, sample in self._second.sample(for_second):
            values[:, members] = operation(sample.values, values[:, members])
        return values


class ChangePredictor(_PairPredictor):
    """Predicts the difference from one time to another, draw by draw."""

    def _sample_block(self, sites: Sites) -> Sample:
        assert sites.before is not None
        return Sample(self._combined(sites.before, sites, np.subtract))


class ProductPredictor(_PairPredictor):
    """Multiplies presence, or its probability, by the positive part."""

    def _sample_block(self, sites: Sites) -> Sample:
        for_presence, for_positive = self.request.split(sites)
        return with_derived(self.request, Sample(self._combined(for_presence, for_positive, np.multiply)))
