"""The predictive distribution at a block of sites, as the reducers see it."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ppdist.core.draws.selection import summarise
from ppdist.core.jit import Array
from ppdist.model.families.quantity import Sample


class Distribution(abc.ABC):
    """The distribution of each label at some sites, which is known by its draws or by integration."""

    @abc.abstractmethod
    def summary(self) -> Array:
        """The mean, the SD and the quantiles that were asked for, as (2 + levels, labels, sites)."""

    def moments(self) -> Array:
        """The first two entries of the summary."""
        return self.summary()[:2]

    @abc.abstractmethod
    def probability_above(self, threshold: float) -> Array:
        """The (labels, sites) probabilities of exceeding a threshold."""


@dataclass(frozen=True)
class Block:
    """All that the reducers may ask of a block of sites."""

    distribution: Distribution
    kept_draws: Array | None = None  # (draws, labels, sites), if any are to be kept
    # These are the fields of `Sites` with the same names.
    outside: Array | None = None
    dissimilarity: Array | None = None


class SampledDistribution(Distribution):
    """A distribution that is known by its draws, which it may sort in place."""

    def __init__(self, sample: Sample, levels: Sequence[float]) -> None:
        """`levels` are those of the quantiles."""
        self._label_count, self._site_count, self._draw_count = sample.values.shape
        self._draws = sample.values.reshape(-1, self._draw_count)
        self._count_moments = sample.count_moments
        self._levels = levels
        self._summary: Array | None = None

    def summary(self) -> Array:
        """One pass finds all of it, once."""
        if self._summary is None:
            are_counts = self._count_moments is not None
            self._summary = self._by_label(summarise(self._draws, np.array(self._levels), ties=are_counts))
            if self._count_moments is not None:
                of_counts = self._summary[:, : self._count_moments.shape[1]]  # derived outcomes come after them
                of_counts[:2] = self._count_moments
                of_counts[2:] = np.round(of_counts[2:])
        return self._summary

    def probability_above(self, threshold: float) -> Array:
        return self._by_label(np.count_nonzero(self._draws > threshold, axis=1) / self._draw_count)[0]

    def _by_label(self, values: Array) -> Array:
        return values.reshape(-1, self._label_count, self._site_count)


def kept_draws(sample: Sample, count: int) -> Array:
    """A copy of `count` evenly spread draws, as (count, labels, sites)."""
    numbers = np.arange(count) * sample.values.shape[2] // max(count, 1)
    return np.moveaxis(sample.values[..., numbers], 2, 0)


def sampled_block(sample: Sample, levels: Sequence[float], keep: int) -> Block:
    """The block of a sample, with `keep` of its draws."""
    return Block(SampledDistribution(sample, levels), kept_draws(sample, keep))
