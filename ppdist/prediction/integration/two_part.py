"""Integration of a two-part model. Its parts are independent, so the distribution at a site is a product of theirs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ppdist.core.distributions.near_normal import Levels
from ppdist.core.jit import Array
from ppdist.model.families.marginals import Marginal
from ppdist.model.families.quantity import Sample, SiteFacts
from ppdist.prediction.base import BasePredictor, Blocks
from ppdist.prediction.integration.moments import Joint
from ppdist.prediction.integration.outcomes import IntegratedDistribution, JointOutcomes
from ppdist.prediction.integration.predictor import IntegratedPredictor, runs
from ppdist.prediction.outputs.distribution import Block, Distribution
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.sites import Sites, within

_LEAST_LEVEL = 1e-6  # of a quantile of the positive part, which keeps its normal score finite


class HurdlePredictor(BasePredictor):
    """Predicts a new observation, which is zero or else has the positive part's distribution."""

    def __init__(
        self, request: PredictionRequest, presence: IntegratedPredictor, positive: IntegratedPredictor
    ) -> None:
        super().__init__(request)
        self._presence = presence
        self._positive = positive
        if presence.node_count and positive.node_count:
            self.node_count = max(presence.node_count, positive.node_count)

    def blocks(self, sites: Sites) -> Blocks:
        for_presence, for_positive = self.request.split(sites)
        ((chances,), _) = self._presence.means_and_sds(for_presence)
        for members, block in self._positive.blocks(for_positive):
            assert isinstance(block.distribution, IntegratedDistribution)
            distribution = _WithZeros(chances[members], block.distribution, self.request.extras.quantiles)
            yield members, replace(block, distribution=distribution)


@dataclass(frozen=True)
class _WithZeros(Distribution):
    chances: Array  # (sites,): of a value above zero
    positive: IntegratedDistribution
    levels: Levels

    def moments(self) -> Array:
        mean, sd = self.positive.moments()
        variance = self.chances * (np.square(sd) + (1 - self.chances) * np.square(mean))
        return np.array([self.chances * mean, np.sqrt(variance)])

    def summary(self) -> Array:
        own_levels = 1 - (1 - np.array(self.levels))[:, None] / np.maximum(self.chances, _LEAST_LEVEL)
        quantiles = self.positive.quantiles(np.maximum(own_levels, _LEAST_LEVEL))
        return np.concatenate([self.moments(), np.where(own_levels[:, None] > 0, quantiles, 0.0)])

    def probability_above(self, threshold: float) -> Array:
        if threshold < 0:
            return np.ones((1, len(self.chances)))
        return np.asarray(self.chances * self.positive.probability_above(threshold))


class MeanSurfacePredictor(HurdlePredictor):
    """Predicts the probability of presence times the positive part's mean. Both increase with their predictors."""

    def blocks(self, sites: Sites) -> Blocks:
        for_presence, for_positive = self.request.split(sites)
        presence = self._presence.joint_at(for_presence)
        marginals = [*self._presence.marginals, *self._positive.marginals]
        outcomes = JointOutcomes(_Product(marginals), label_count=1)
        for members, (positive,) in self._positive.joints(for_positive):
            for part in runs(positive.mean.shape[-1], outcomes.block_size):
                block = within(members, part)
                joints = [presence.take(block), positive.take(part)]
                at_points = outcomes.distribution(joints, sites.sizes[block], self.request.extras.quantiles)
                yield block, Block(_WithMoments(at_points, _moments(marginals, joints)))


@dataclass(frozen=True)
class _Product:
    marginals: Sequence[Marginal]

    def __call__(self, linear: Array, sites: SiteFacts) -> Sample:
        for marginal, values in zip(self.marginals, linear, strict=True):
            marginal.response.invert(values)
        return Sample(linear[:1] * linear[1:])


def _moments(marginals: Sequence[Marginal], joints: Sequence[Joint]) -> Array:
    """The (2, 1, sites) mean and SD of the product."""
    sizes = np.ones(joints[0].mean.shape[-1])
    (first, first_variance), (second, second_variance) = (
        marginal.moments(joint.marginal(0), sizes) for marginal, joint in zip(marginals, joints, strict=True)
    )
    variance = first_variance * (second_variance + np.square(second)) + np.square(first) * second_variance
    return np.array([[first * second], [np.sqrt(variance)]])


@dataclass(frozen=True)
class _WithMoments(Distribution):
    """A distribution whose mean and SD are known more closely than its points give them."""

    at_points: Distribution
    known: Array

    def moments(self) -> Array:
        return self.known

    def summary(self) -> Array:
        return np.concatenate([self.known, self.at_points.summary()[2:]])

    def probability_above(self, threshold: float) -> Array:
        return self.at_points.probability_above(threshold)
