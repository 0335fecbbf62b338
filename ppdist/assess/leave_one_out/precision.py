"""Leave-one-out densities of jointly normal outcomes, from their precision matrix.

Let P be the precision of all outcomes with the unknowns integrated out, and r their residuals. Given the other plots,
the error of plot i is N(0, P_ii⁻¹), and its observed value is P_ii⁻¹ (P r)_i. So one factorisation serves every plot.
"""

import math
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.core.linalg.gram import Gram
from ppdist.solver.columns import Columns, apply, product, weights_of
from ppdist.solver.linear_gaussian import Conditional

# P_ii is a difference. Below this share of the first term only rounding is left: the plot alone fixes a coefficient
# that has a flat prior, and the other plots cannot predict it.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Unknowns:
    """The normal posterior of the whitened knot values and the coefficients, given the covariance parameters."""

    mean: Array
    covariance: Array

    @classmethod
    def of(cls, gram: Gram, prior: Gram) -> "Unknowns":
        conditional = Conditional.of(gram, prior)
        return cls(np.concatenate(conditional.sample(None)), blas.invert_from_factor(conditional.root))


@dataclass(frozen=True)
class PlotPrecisions:
    """The parts of P that belong to single plots, with zeros for the outcomes that were not seen."""

    blocks: Array  # (q, q, n): P_ii
    scores: Array  # (q, n): (P r)_i
    known: Array  # (q, q, n): what P_ii would be if the unknowns were known

    @classmethod
    def with_white_noise(
        cls, columns: Columns, weights: Array, residuals: Array, unknowns: Unknowns
    ) -> "PlotPrecisions":
        """For noise that is independent between plots, and has the (q, q, n) precisions `weights`."""
        spread = columns.site_covariances(unknowns.covariance).predictors
        blocks = weights - product(product(weights, spread), weights)
        return cls(blocks, apply(weights, residuals - columns.means(unknowns.mean)), weights)

    @classmethod
    def with_correlated_noise(
        cls, columns: Array, weighted: Array, known: Array, rows: Array, prior: Gram
    ) -> "PlotPrecisions":
        """For noise of any covariance D.

        `columns` is [basis X y], with a row for each outcome at each plot, and `weighted` is D⁻¹ times that. `known`
        holds the plots' blocks of D⁻¹. `rows` is (q, n): the row of each outcome at each plot, or -1 for none.
        """
        unknowns = Unknowns.of(Gram(np.tril(columns.T @ weighted), 0.0, len(columns)), prior)
        seen = rows >= 0
        scores = (weighted @ np.append(-unknowns.mean, 1.0))[rows] * seen
        loads = weighted[:, :-1]
        spread = loads @ unknowns.covariance
        lost = np.array([[np.einsum("nu,nu->n", spread[first], loads[second]) for second in rows] for first in rows])
        return cls(known - lost * (seen[:, None] & seen), scores, known)

    def covariances(self, seen: Array) -> tuple[Array, Array]:
        """P_ii⁻¹, and the log determinant of P_ii. That is NaN for a plot which the others cannot predict."""
        unpredictable = (seen.T & (np.diagonal(self.blocks) <= _ROUNDING * np.diagonal(self.known))).any(axis=1)
        covariances, log_determinants = weights_of(self.blocks, seen & ~unpredictable)
        return covariances, np.where(unpredictable, np.nan, log_determinants)

    def log_densities(self, seen: Array) -> Array:
        """Each plot's log density given the others."""
        covariances, log_determinants = self.covariances(seen)
        squares = (self.scores * apply(covariances, self.scores)).sum(axis=0)
        return (log_determinants - squares - seen.sum(axis=0) * math.log(2 * math.pi)) / 2
