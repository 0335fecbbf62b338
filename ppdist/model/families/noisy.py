"""The predictive distribution of a new observation that has its family's noise, as a count has."""

import abc
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar

import numpy as np

from ppdist.core.distributions.near_normal import Moments, NearNormal
from ppdist.core.distributions.thresholds import Thresholds
from ppdist.core.jit import Array
from ppdist.model.families.marginals import Marginal
from ppdist.model.formula.transforms import Response

_DISPERSIONS = 9  # the groups of draws over which the noise is averaged: a round number
_KEPT_TABLES = 256  # one for each number of trials or threshold, at up to 1.5 MB
# Round numbers, at which interpolating between tabulated values or trials moves a quantile by under 0.01 SDs.
_DENSE_VALUES = 24
_VALUE_RATIO = 1.25
_EXACT_TRIALS = 50
_TRIALS_STEP = 0.02  # in the log


class Noisy(Marginal):
    """A subclass describes the observation given its linear predictor, and `Thresholds` integrate over that."""

    is_whole: ClassVar[bool]  # whether it takes whole numbers only

    def __init__(self, response: Response, dispersion: Array) -> None:
        """`dispersion` has the draws of the family's own parameter, which is taken to be independent of η."""
        self.response = response
        groups = np.array_split(np.sort(dispersion), min(_DISPERSIONS, len(dispersion)))
        self.dispersions = np.array([group.mean() for group in groups])
        self._thresholds: Callable[..., Thresholds] = functools.lru_cache(_KEPT_TABLES)(self._tabulate)

    @abc.abstractmethod
    def noise_variance(self, mean: Array, mean_square: Array) -> Array:
        """The expected variance in one trial, from the first two moments of its expectation."""

    @abc.abstractmethod
    def conditional_cdf(self, values: Array, eta: Array, trials: float) -> Array:
        """P(Y ≤ y | η) for a column of values y, and a row of η for each."""

    @abc.abstractmethod
    def threshold_moments(self, values: Array, trials: float) -> Moments:
        """For each value, roughly where in η that probability falls, and the square of the width over which it does."""

    @abc.abstractmethod
    def tabulated(self, trials: float) -> Array:
        """Ascending values from the least possible one, between which `scaled` is about linear in η."""

    def scaled(self, values: Array, trials: float) -> Array:
        return np.asarray(np.log(values + self.is_whole))

    def unscaled(self, scaled: Array, trials: float) -> Array:
        return np.asarray(np.exp(scaled) - self.is_whole)

    def moments(self, eta: NearNormal, trials: Array) -> Moments:
        mean, variance = eta.pooled(self.response.moments(eta))
        noise = np.maximum(self.noise_variance(mean, variance + np.square(mean)), 0)
        return trials * mean, trials * (trials * variance + noise)

    def quantiles(self, eta: NearNormal, trials: Array, levels: Sequence[float]) -> Array:
        quantiles = np.zeros((len(levels), len(trials)))
        for count, members, at_members in _by_trials(eta, _tabulated_trials(trials)):
            values = self.tabulated(count)
            positions = self._thresholds(count, *values).positions(at_members, levels)
            found = self.unscaled(np.interp(positions, np.arange(len(values)), self.scaled(values, count)), count)
            if self.is_whole:  # the slack keeps a tabulated value from rounding up to the next
                found = np.abs(np.ceil((found + np.isinf(positions)) * trials[members] / count - 1e-7))
            quantiles[:, members] = found
        return quantiles

    def probability_above(self, eta: NearNormal, trials: Array, threshold: float) -> Array:
        value = np.floor(threshold) if self.is_whole else threshold
        probabilities = np.full(len(trials), 1.0 * (value < 0))
        for count, members, at_members in _by_trials(eta, trials):
            least, *_, most = self.tabulated(count).repeat(2)
            if least <= value <= most:
                probabilities[members] = self._thresholds(count, value).probability_above(at_members)
            else:
                probabilities[members] = value < least
        return probabilities

    def _tabulate(self, trials: float, *tabulated: float) -> Thresholds:
        values = np.array(tabulated)
        conditional_cdf = functools.partial(self.conditional_cdf, values[:, None], trials=trials)
        return Thresholds.of(conditional_cdf, *self.threshold_moments(values, trials))


def _tabulated_trials(trials: Array) -> Array:
    """Numbers of trials that are few enough to have a table each. Large ones that vary are rounded by up to 1%."""
    if trials.min() == trials.max():
        return trials
    steps = np.round(np.log(np.maximum(trials, 1) / _EXACT_TRIALS) / _TRIALS_STEP)
    return np.where(trials > _EXACT_TRIALS, np.round(_EXACT_TRIALS * np.exp(steps * _TRIALS_STEP)), trials)


def whole_values(most: float) -> Array:
    """Whole numbers from 0 to `most` to tabulate: all of the first, and then ever fewer."""
    sparse = np.round(_DENSE_VALUES * _VALUE_RATIO ** np.arange(np.log(most + 1) / np.log(_VALUE_RATIO)))
    return np.unique(np.minimum(np.concatenate([np.arange(_DENSE_VALUES), sparse]), most))


def _by_trials(eta: NearNormal, trials: Array) -> Iterator[tuple[float, Array | slice, NearNormal]]:
    """Each number of trials but zero, with the sites that have it and their linear predictor."""
    if trials.min() == trials.max() > 0:
        yield float(trials[0]), slice(None), eta
        return
    for count in np.unique(trials[trials > 0]).tolist():
        members = np.flatnonzero(trials == count)
        yield count, members, eta.take(members)
