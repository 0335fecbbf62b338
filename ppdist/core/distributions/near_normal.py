"""The distribution of a linear predictor at many sites, as a mixture of a few nearly normal components."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtri

from ppdist.core.distributions import cornish_fisher
from ppdist.core.functions.elementary import apply_normal_cdf
from ppdist.core.jit import Array

Moments = tuple[Array, Array]  # means and variances


@dataclass(frozen=True)
class NearNormal:
    """Each component has a mean, an SD and the shape (a, b) of `cornish_fisher`, all as (components, sites) arrays."""

    weights: Array  # (components,), which sum to 1
    mean: Array
    sd: Array
    a: Array
    b: Array

    def shifted(self, shift: float) -> Self:
        return replace(self, mean=self.mean + shift)

    def take(self, sites: Array) -> "NearNormal":
        return NearNormal(self.weights, *(values.take(sites, axis=1) for values in self._parameters))

    @property
    def _parameters(self) -> tuple[Array, Array, Array, Array]:
        return self.mean, self.sd, self.a, self.b

    @property
    def flat(self) -> tuple[Array, ...]:
        """The mean, the SD, a and b, each with the components' sites in one row."""
        return tuple(values.reshape(-1) for values in self._parameters)

    def moments(self) -> Moments:
        """The mean and the variance of each component."""
        return self.mean, np.square(self.sd)

    def exponential_moments(self) -> Moments:
        """The mean and the variance of each component's exponential, from the cumulant generating function."""
        variance = np.square(self.sd)
        third = self.a * variance * self.sd  # the third cumulant over 3!
        fourth = (self.b + 2 * np.square(self.a)) * np.square(variance)  # the fourth over 4!
        # Negative cumulants would win at a large variance, where their series says nothing.
        mean = np.exp(self.mean + np.maximum(variance / 2 + third + fourth, variance / 4))
        return mean, np.square(mean) * np.expm1(np.maximum(variance + 6 * third + 14 * fourth, variance / 4))

    def pooled(self, moments: Moments) -> Moments:
        """The mixture's (sites,) mean and variance of a function, from each component's."""
        means, variances = moments
        if len(self.weights) == 1:
            return means[0], variances[0]
        weights = self.weights.astype(means.dtype)
        mean = weights @ means
        return mean, weights @ (variances + np.square(means - mean))

    def at_scores(self, scores: Array) -> Array:
        """Each component's value at some normal scores, as (scores, components, sites)."""
        values = np.repeat(scores.astype(self.mean.dtype)[:, None], self.mean.size, axis=1)
        cornish_fisher.apply(values, *self.flat)
        return values.reshape(len(scores), *self.mean.shape)

    def quantiles(self, levels: Sequence[float]) -> Array:
        """The mixture's (levels, sites) quantiles."""
        of_components = self.at_scores(ndtri(np.array(levels)))
        if len(self.weights) == 1:
            return of_components[:, 0]
        return np.array(
            [
                cornish_fisher.mixture_quantile(level, bounds, self.weights, *self._parameters)
                for level, bounds in zip(levels, of_components, strict=True)
            ]
        )

    def probability_above(self, value: float) -> Array:
        """The mixture's probability of exceeding a value, which may be infinite, at each site."""
        return self.probability_of_scores(-cornish_fisher.scores_of(value, *self.flat))

    def probability_of_scores(self, scores: Array) -> Array:
        """The mixture's probability of an event, from the normal score of each component's. It overwrites those."""
        apply_normal_cdf(scores.reshape(-1))
        probabilities = np.minimum(self.weights @ scores.reshape(self.mean.shape), 1.0)
        return np.where(probabilities < 1e-30, 0.0, probabilities)
