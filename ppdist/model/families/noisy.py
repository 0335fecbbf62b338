"""The predictive distribution of a new observation that has its family's noise, as a count has.

A site's *size* is its number of trials in the binomial family. In the others it is its precision, by which the
dispersion is divided.
"""

import abc
import functools
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import ndtr

from ppdist.core.distributions.near_normal import Levels, Moments, NearNormal
from ppdist.core.distributions.thresholds import Thresholds
from ppdist.core.jit import Array
from ppdist.model.families.marginals import Marginal
from ppdist.model.formula.responses import Response

_KEPT_TABLES = 256  # one for each size or threshold, at up to 1.5 MB
# Round numbers, at which interpolating between tabulated values or precisions moves a quantile by under 0.01 SDs.
_DENSE_VALUES = 24
_VALUE_RATIO = 1.25
_PRECISION_STEP = 0.15  # in the log
# A threshold is sought within this distance of η = 0, to about a millionth.
_FARTHEST_THRESHOLD = 80.0
_BISECTIONS = 27


class SizeNode(NamedTuple):
    """A size that has a table. The result at a site is the weighted sum over its nodes."""

    size: float
    members: Array | slice
    weights: Array | float


class Noisy(Marginal):
    """A subclass describes the observation given its linear predictor, and `Thresholds` integrate over that."""

    is_whole: ClassVar[bool] = False  # whether it takes whole numbers only
    group_count: ClassVar[int] = 9  # of the groups of draws over which the noise is averaged: a round number

    def __init__(self, response: Response, parameters: Array) -> None:
        """`parameters` has the (parameters, draws) values of the family's own. They are taken as independent of η."""
        self.response = response
        ordered = parameters[:, np.argsort(parameters[0])] if len(parameters) else parameters
        groups = np.array_split(ordered, min(self.group_count, parameters.shape[1]), axis=1)
        self.groups = np.array([group.mean(axis=1) for group in groups])  # (groups, parameters)
        self._thresholds: Callable[..., Thresholds] = functools.lru_cache(_KEPT_TABLES)(self._tabulate)

    @abc.abstractmethod
    def conditional_cdf(self, values: Array, eta: Array, size: float) -> Array:
        """P(Y ≤ y | η) for a column of values y, and a row of η for each."""

    @abc.abstractmethod
    def tabulated(self, size: float) -> Array:
        """Ascending values from the least possible one, between which `scaled` is about linear in η."""

    def scaled(self, values: Array, size: float) -> Array:
        return np.asarray(np.log(values + self.is_whole))

    def unscaled(self, scaled: Array, size: float) -> Array:
        return np.asarray(np.exp(scaled) - self.is_whole)

    def beyond(self, last: float) -> float:
        """The quantile that lies beyond the `last` tabulated value."""
        return last + self.is_whole

    def threshold_moments(self, values: Array, size: float) -> Moments:
        """For each value, roughly where in η that probability falls, and the square of the width over which it does.

        By default, they come from where it is 84%, 50% and 16%.
        """
        levels = ndtr([1.0, 0.0, -1.0])
        eta = np.zeros((len(values), len(levels)))
        for step in _FARTHEST_THRESHOLD / 2 ** np.arange(1, _BISECTIONS):
            eta += np.where(self.conditional_cdf(values[:, None], eta, size) > levels, step, -step)
        return eta[:, 1], np.square((eta[:, 2] - eta[:, 0]) / 2 + step)

    def nodes(self, sizes: Array, *, for_quantiles: bool = False) -> Iterator[SizeNode]:
        """Precisions that vary are interpolated between those on a grid."""
        if sizes.min() == sizes.max():
            yield SizeNode(float(sizes[0]), slice(None), 1.0)
            return
        places = np.log(sizes) / _PRECISION_STEP
        for node in range(int(np.floor(places.min())), int(np.ceil(places.max())) + 1):
            members = np.flatnonzero(np.abs(places - node) < 1)
            if len(members):
                yield SizeNode(float(np.exp(node * _PRECISION_STEP)), members, 1 - np.abs(places[members] - node))

    def quantiles(self, eta: NearNormal, sizes: Array, levels: Levels) -> Array:
        levels = np.asarray(levels)
        quantiles = np.zeros((len(levels), len(sizes)))
        for size, members, weights in self.nodes(sizes, for_quantiles=True):
            values = self.tabulated(size)
            own_levels = levels[:, members] if levels.ndim > 1 else levels
            positions = self._thresholds(size, *values).positions(eta.take(members), own_levels)
            found = self.unscaled(np.interp(positions, np.arange(len(values)), self.scaled(values, size)), size)
            found[positions == 0] = values[0]
            found[np.isinf(positions)] = self.beyond(values[-1])
            quantiles[:, members] += weights * found
        # The slack keeps a tabulated value from rounding up to the next.
        return np.abs(np.ceil(quantiles - 1e-7)) if self.is_whole else quantiles

    def probability_above(self, eta: NearNormal, sizes: Array, threshold: float) -> Array:
        value = np.floor(threshold) if self.is_whole else threshold
        probabilities = np.where(sizes > 0, 0.0, value < 0)
        for size, members, weights in self.nodes(sizes):
            least, *_, most = self.tabulated(size).repeat(2)
            if least <= value <= most:
                probabilities[members] += weights * self._thresholds(size, value).probability_above(eta.take(members))
            else:
                probabilities[members] += weights * (value < least)
        return probabilities

    def _tabulate(self, size: float, *tabulated: float) -> Thresholds:
        values = np.array(tabulated)
        conditional_cdf = functools.partial(self.conditional_cdf, values[:, None], size=size)
        return Thresholds.of(conditional_cdf, *self.threshold_moments(values, size))


def whole_values(most: float) -> Array:
    """Whole numbers from 0 to `most` to tabulate: all of the first, and then ever fewer."""
    sparse = np.round(_DENSE_VALUES * _VALUE_RATIO ** np.arange(np.log(most + 1) / np.log(_VALUE_RATIO)))
    return np.unique(np.minimum(np.concatenate([np.arange(_DENSE_VALUES), sparse]), most))
