"""Gaussian observations stacked into one vector, as a residual that is correlated between plots needs them."""

import functools
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array


@dataclass(frozen=True)
class Rows:
    """A *row* is one outcome seen at one plot. Rows run through the plots, outcome by outcome.

    It is not a form that a model is fitted in, but the one view of both Gaussian forms that a dense factor can take.
    """

    sites: Array  # (axes, n): the plots
    seen: Array  # (q, n): whether each outcome was seen at each plot
    columns: Array  # (p + 1, rows): the transpose of [X y]

    @functools.cached_property
    def numbers(self) -> Array:
        """The row of each outcome at each plot, of shape (q, n), or -1 where the outcome was not seen."""
        return np.where(self.seen, np.cumsum(self.seen).reshape(self.seen.shape) - 1, -1)

    @functools.cached_property
    def site_numbers(self) -> Array:
        """The number of each row's site among the distinct sites, in the order of `np.unique`."""
        of_plots = np.unique(self.sites, axis=1, return_inverse=True)[1].ravel()
        return of_plots[np.nonzero(self.seen)[1]]

    @functools.cached_property
    def same_plot(self) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """All pairs of rows at one plot, as indices into a (rows, rows) matrix and into a (q, q) matrix."""
        first, second, plot = np.nonzero(self.seen[:, None] & self.seen)
        return (self.numbers[first, plot], self.numbers[second, plot]), (first, second)
