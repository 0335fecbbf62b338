"""Covariance matrices between layers or outcomes, as variances and a correlation matrix.

The correlation matrix is held as free numbers y, one for each entry below the diagonal, row by row. tanh(y) is the
partial correlation of that row and column given the columns before (Lewandowski, Kurowicka and Joe 2009).
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, gammaln, multigammaln

from ppdist.core.jit import Array


@functools.cache
def _below_diagonal(size: int) -> tuple[Array, Array]:
    """The row and the column of each of the free numbers."""
    return np.tril_indices(size, -1)


@dataclass(frozen=True)
class CovariancePrior:
    """The prior of a matrix's correlations given its variances, which have priors of their own."""

    size: int  # the number of the matrix's rows
    power: float  # the exponent of the correlation matrix's determinant in the density
    scales: Array | None = None  # the diagonal of an inverse Wishart's scale matrix; None for LKJ

    @classmethod
    def lkj(cls, size: int, shape: float) -> "CovariancePrior":
        return cls(size, shape - 1)

    @classmethod
    def inverse_wishart(cls, size: int, freedom: float, scales: Array) -> "CovariancePrior":
        """An inverse Wishart, if the variances get its marginals IG((freedom - size + 1) / 2, scale / 2) as priors."""
        return cls(size, -(freedom + size + 1) / 2, np.broadcast_to(scales, size))

    @property
    def marginal_shape(self) -> float:
        """The shape of the inverse gamma that each variance of an inverse Wishart has."""
        return -self.power - self.size

    @functools.cached_property
    def exponents(self) -> Array:
        """The exponent of each 1 - tanh(y)² in the density of y, with the Jacobian included."""
        _, columns = _below_diagonal(self.size)
        return self.power + (self.size - columns) / 2

    @functools.cached_property
    def log_normaliser(self) -> float:
        """The constant term of `Covariance.log_prior`."""
        if self.scales is None:
            return -float(np.sum((2 * self.exponents - 1) * math.log(2) + betaln(self.exponents, self.exponents)))
        shape = self.marginal_shape
        gammas = self.size * gammaln(shape) - multigammaln(shape + (self.size - 1) / 2, self.size)
        return float((self.size - 1) / 2 * np.log(self.scales / 2).sum() + gammas)


class _Factors(NamedTuple):
    """The correlation matrix's Cholesky factor is the elementwise product of the first two."""

    partial_correlations: Array  # tanh(y), as a lower triangular matrix with a unit diagonal
    remaining: Array  # for each entry, the product of sech(y) to its left: the length that its row has left
    log_sech: Array  # log sech(y), in the order of y


@dataclass(frozen=True)
class Covariance:
    """One value of a covariance matrix, in the coordinates in which it is sampled."""

    log_variances: Array
    free: Array  # y
    prior: CovariancePrior

    @functools.cached_property
    def _factors(self) -> _Factors:
        size = self.prior.size
        below = _below_diagonal(size)
        partial_correlations = np.eye(size)
        partial_correlations[below] = np.tanh(self.free)
        log_sech = np.zeros((size, size))
        log_sech[below] = math.log(2) - np.logaddexp(self.free, -self.free)
        remaining = np.exp(np.cumsum(log_sech, axis=1) - log_sech)
        return _Factors(partial_correlations, remaining, log_sech[below])

    @functools.cached_property
    def root(self) -> Array:
        """The lower Cholesky factor of the covariance matrix."""
        factors = self._factors
        return np.exp(self.log_variances / 2)[:, None] * factors.partial_correlations * factors.remaining

    @functools.cached_property
    def _precision(self) -> Array:
        inverse = np.linalg.inv(self.root)
        return inverse.T @ inverse

    @property
    def log_prior(self) -> float:
        """The log prior density of y, given the variances."""
        prior = self.prior
        total = prior.log_normaliser + 2 * float(prior.exponents @ self._factors.log_sech)
        if prior.scales is not None:
            excess = self._precision.diagonal() - np.exp(-self.log_variances)
            total -= float((prior.size - 1) * self.log_variances.sum() + prior.scales @ excess) / 2
        return total

    def pull_back(self, by_root: Array) -> tuple[Array, Array]:
        """From a function's gradient by `root`, the gradients of it plus `log_prior` by the log variances and by y."""
        prior = self.prior
        partial, remaining, _ = self._factors
        below = _below_diagonal(prior.size)
        by_variances = 0.0
        if prior.scales is not None:
            by_root = by_root + self._precision * prior.scales @ self._precision @ self.root
            by_variances = -(prior.size - 1 + prior.scales * np.exp(-self.log_variances)) / 2
        by_log_root = by_root * self.root
        row_sums = by_log_root.sum(axis=1, keepdims=True)
        # Each y sets its own entry through tanh, and scales all entries to its right through sech.
        through_own_entry = by_root * np.exp(self.log_variances / 2)[:, None] * remaining * (1 - partial**2)
        through_later_entries = partial * (row_sums - np.cumsum(by_log_root, axis=1))
        by_free = (through_own_entry - through_later_entries)[below]
        return by_variances + row_sums[:, 0] / 2, by_free - 2 * prior.exponents * partial[below]
