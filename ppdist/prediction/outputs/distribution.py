"""The predictive distribution at a block of sites, as the reducers see it."""

from collections.abc import Sequence

import numpy as np

from ppdist.core.draws.selection import summarise
from ppdist.core.jit import Array
from ppdist.model.families.quantity import Sample
from ppdist.prediction.sites import Sites


class BlockDistribution:
    """Answers the reducers' questions from a block's predictive draws, which it may sort in place."""

    def __init__(
        self, sample: Sample, levels: Sequence[float], sites: Sites | None = None, members: Array | None = None
    ) -> None:
        """`levels` are those of the quantiles. The block is `sites[members]`, unless its draws are of zones."""
        self._label_count, self.site_count, self.draw_count = sample.values.shape
        self._draws = sample.values.reshape(-1, self.draw_count)
        self._count_moments = sample.count_moments
        self._levels = levels
        self._sites = sites
        self._members = members
        self._summary: Array | None = None

    def summary(self) -> Array:
        """The mean, the SD and the quantiles, as (2 + levels, labels, sites). One pass finds them all, once."""
        if self._summary is None:
            are_counts = self._count_moments is not None
            self._summary = self._by_label(summarise(self._draws, np.array(self._levels), ties=are_counts))
            if self._count_moments is not None:
                of_counts = self._summary[:, : self._count_moments.shape[1]]  # derived outcomes come after them
                of_counts[:2] = self._count_moments
                of_counts[2:] = np.round(of_counts[2:])
        return self._summary

    def means(self) -> Array:
        """The (labels, sites) means."""
        return self.summary()[0]

    def probability_above(self, threshold: float) -> Array:
        """The (labels, sites) probabilities of exceeding a threshold."""
        return self._by_label(np.count_nonzero(self._draws > threshold, axis=1) / self.draw_count)[0]

    def draws(self, numbers: Sequence[int]) -> Array:
        """Some of the draws, as (numbers, labels, sites). Only a reducer that `needs_draw_order` may ask for them."""
        assert self._summary is None, "the draws may have been sorted"
        return self._by_label(self._draws.T[list(numbers)])

    def covariates_outside(self) -> Array:
        """How many of each site's covariates are outside the plots' range."""
        assert self._sites is not None and self._sites.outside is not None
        return self._sites.outside[self._members]

    def _by_label(self, values: Array) -> Array:
        return values.reshape(-1, self._label_count, self.site_count)
