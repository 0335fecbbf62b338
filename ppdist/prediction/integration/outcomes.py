"""From the distribution of the linear predictors at a block of sites to that of what is mapped."""

import abc
import functools
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from ppdist.core.distributions import cornish_fisher
from ppdist.core.distributions.near_normal import Levels, NearNormal
from ppdist.core.jit import Array
from ppdist.core.linalg.gram import slices_of
from ppdist.model.families.marginals import Marginal
from ppdist.model.families.quantity import Converter, SiteFacts
from ppdist.prediction.integration.moments import Joint
from ppdist.prediction.outputs.distribution import Distribution, SampledDistribution

# Of the rule for several linear predictors at once. It is a power of two, at which a class's mean probability is good
# to about 0.003 SDs.
_POINTS = 512
_POINT_VALUES = 400_000  # labels × sites × points at a time: a round number that stays in the processor's cache
_SITES = 8192  # at a time, for one linear predictor: likewise


class Outcomes(abc.ABC):
    """Integrates a quantity over the distribution of its linear predictors."""

    block_size: int  # the most sites that are best given at a time

    @abc.abstractmethod
    def distribution(self, joints: Sequence[Joint], trials: Array, levels: Sequence[float]) -> Distribution:
        """`joints` hold the linear predictors in order, `trials` the sites' sizes, and `levels` those of quantiles."""


class SeparateOutcomes(Outcomes):
    """Each label depends on one linear predictor, and has a `Marginal` that integrates over it."""

    block_size = _SITES

    def __init__(self, marginals: Sequence[Marginal]) -> None:
        self.marginals = marginals

    def distribution(self, joints: Sequence[Joint], trials: Array, levels: Sequence[float]) -> Distribution:
        labels = [(marginal, joint.marginal(0)) for marginal, joint in zip(self.marginals, joints, strict=True)]
        return IntegratedDistribution(labels, trials, levels)


class IntegratedDistribution(Distribution):
    """The distribution of labels that each have a marginal, and that of their linear predictor."""

    def __init__(self, labels: list[tuple[Marginal, NearNormal]], trials: Array, levels: Sequence[float]) -> None:
        self._labels = labels
        self._trials = trials
        self._levels = levels

    def moments(self) -> Array:
        means, variances = zip(*(marginal.moments(eta, self._trials) for marginal, eta in self._labels), strict=True)
        return np.array([means, np.sqrt(variances)])

    def summary(self) -> Array:
        return np.concatenate([self.moments(), self.quantiles(self._levels)])

    def quantiles(self, levels: Levels) -> Array:
        """The (levels, labels, sites) quantiles at any levels."""
        return np.stack([marginal.quantiles(eta, self._trials, levels) for marginal, eta in self._labels], axis=1)

    def probability_above(self, threshold: float) -> Array:
        return np.array([marginal.probability_above(eta, self._trials, threshold) for marginal, eta in self._labels])


class JointOutcomes(Outcomes):
    """Each label depends on all linear predictors, as a class's probability does.

    They are integrated by a quasi-Monte Carlo rule. Its points are the same at every site and for every seed, so what
    error it has is smooth.
    """

    def __init__(self, converter: Converter, label_count: int) -> None:
        self._converter = converter
        self.block_size = max(_POINT_VALUES // _POINTS // label_count, 1)

    def distribution(self, joints: Sequence[Joint], trials: Array, levels: Sequence[float]) -> Distribution:
        spans = slices_of([joint.mean.shape[1] for joint in joints])
        scores, ranks = _rule(spans[-1].stop, len(joints), joints[0].mean.dtype)
        linear = np.empty((len(scores), len(trials), _POINTS), scores.dtype)
        for joint, span, own_ranks in zip(joints, spans, ranks, strict=True):
            groups = len(joint.weights)
            for group in range(groups):
                points = slice(None) if groups == 1 else np.flatnonzero(own_ranks * groups // _POINTS == group)
                a, b = joint.shape[group].swapaxes(0, 1)
                arrays = map(
                    np.ascontiguousarray, (scores[span, points], joint.mean[group], joint.covariance[group], a, b)
                )
                linear[span, :, points] = cornish_fisher.correlated_values(*arrays)
        return SampledDistribution(self._converter(linear, SiteFacts(np.zeros(len(trials), np.uint64), trials)), levels)


@functools.cache
def _rule(variables: int, joints: int, dtype: np.dtype) -> tuple[Array, Array]:
    """Sobol points: (variables, points) normal scores, and (joints, points) ranks that assign them to groups of draws.

    The scores have exactly the mean zero, and the identity as their covariance.
    """
    from scipy.stats import qmc  # takes half a second to import, which other models need not spend

    ranks = qmc.Sobol(variables + joints, scramble=True, seed=0).random(_POINTS).argsort(axis=0).argsort(axis=0).T
    scores = ndtri((ranks[:variables] + 0.5) / _POINTS)
    whitened = np.linalg.solve(np.linalg.cholesky(scores @ scores.T / _POINTS), scores)
    return np.ascontiguousarray(whitened, dtype), ranks[variables:]
