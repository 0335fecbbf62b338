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
Levels = Sequence[float] | Array  # of quantiles: the same at all sites, or (levels, sites)
_REACH_OF_DRAWS = 3.2  # in SDs: about the largest of a thousand normal draws


@dataclass(frozen=True)
class NearNormal:
    """Each component has a mean, an SD and the shape (a, b) of `cornish_fisher`, all as (components, sites) arrays."""

    weights: Array  # (components,), which sum to 1
    mean: Array
    sd: Array
    a: Array
    b: Array
    # The part of the variance that does not come from the coefficients' draws, if that is not all of it.
    own_variance: Array | None = None

    def shifted(self, shift: float) -> Self:
        return replace(self, mean=self.mean + shift)

    def times(self, factor: float) -> Self:
        """The distribution of the variable times a positive factor."""
        own_variance = None if self.own_variance is None else factor**2 * self.own_variance
        return replace(self, mean=factor * self.mean, sd=factor * self.sd, own_variance=own_variance)

    def take(self, sites: Array | slice) -> "NearNormal":
        """The distribution at the sites with these indices, or for a slice at all of them."""
        if isinstance(sites, slice):
            return self
        own_variance = None if self.own_variance is None else self.own_variance.take(sites, axis=1)
        mean, sd, a, b = (values.take(sites, axis=1) for values in self._parameters)
        return NearNormal(self.weights, mean, sd, a, b, own_variance)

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
        """The mean and the variance of each component's exponential, from the cumulant generating function.

        Far outside the plots' range, the coefficients bring a huge variance. Their draws have no normal's endless tail,
        which would then decide both moments.
        """
        variance = np.square(self.sd)
        own = variance if self.own_variance is None else self.own_variance
        of_trend = np.maximum(variance - own, 0)
        trend_sd = np.sqrt(of_trend)
        shaped = own + np.minimum(of_trend, 1)  # the shape is that at usual covariates, which bring no more than this
        third = self.a * shaped * np.sqrt(shaped)  # the third cumulant over 3!
        fourth = (self.b + 2 * np.square(self.a)) * np.square(shaped)  # the fourth over 4!
        # At a large variance the series of the cumulants says nothing, so its terms may not outweigh the variance's.
        log_mean = own / 2 + _log_mean_within_reach(trend_sd) + np.clip(third + fourth, -shaped / 4, shaped / 2)
        reached = np.minimum(trend_sd, _REACH_OF_DRAWS)
        log_ratio = own + _log_mean_within_reach(2 * reached) - np.square(reached)
        log_ratio += np.clip(6 * third + 14 * fourth, -0.75 * np.minimum(shaped, log_ratio), shaped)
        mean = np.exp(self.mean + log_mean)
        return mean, np.square(mean) * np.expm1(log_ratio)

    def pooled(self, moments: Moments) -> Moments:
        """The mixture's (sites,) mean and variance of a function, from each component's."""
        means, variances = moments
        if len(self.weights) == 1:
            return means[0], variances[0]
        weights = self.weights.astype(means.dtype)
        mean = weights @ means
        return mean, weights @ (variances + np.square(means - mean))

    def at_scores(self, scores: Array) -> Array:
        """Each component's value at (scores,) or (scores, sites) normal scores, as (scores, components, sites)."""
        values = np.empty((len(scores), *self.mean.shape), self.mean.dtype)
        values[:] = scores.reshape(len(scores), 1, -1)
        cornish_fisher.apply(values.reshape(len(scores), -1), *self.flat)
        return values

    def quantiles(self, levels: Levels) -> Array:
        """The mixture's (levels, sites) quantiles."""
        of_components = self.at_scores(ndtri(np.asarray(levels)))
        if len(self.weights) == 1:
            return of_components[:, 0]
        sites = self.mean.shape[1]
        return np.array(
            [
                cornish_fisher.mixture_quantile(np.full(sites, level, float), bounds, self.weights, *self._parameters)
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


def _log_mean_within_reach(sd: Array) -> Array:
    """Roughly log E[exp(sd z)] for a normal score z that ends at `_REACH_OF_DRAWS`. Below that, it is sd² / 2."""
    score = np.minimum(sd, _REACH_OF_DRAWS)
    return np.asarray(score * (sd - score / 2))
