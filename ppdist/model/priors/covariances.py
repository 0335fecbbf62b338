"""Covariance matrices between layers or outcomes, as variances and a correlation matrix.

The correlation matrix is held as free numbers y, one for each entry below the diagonal, row by row. tanh(y) is the
partial correlation of that row and column given the columns before (Lewandowski, Kurowicka and Joe 2009).
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import betaln, gammaln, multigammaln

from ppdist.core.jit import Array


@functools.cache
def _below_diagonal(size: int) -> tuple[Array, Array]:
    return np.tril_indices(size, -1)


@dataclass(frozen=True)
class CovariancePrior:
    """Of the correlations, given the variances, which have priors of their own."""

    size: int
    power: float  # of the correlation matrix's determinant
    scales: Array | None = None  # an inverse Wishart's diagonal

    @classmethod
    def lkj(cls, size: int, shape: float) -> "CovariancePrior":
        return cls(size, shape - 1)

    @classmethod
    def inverse_wishart(cls, size: int, freedom: float, scales: Array) -> "CovariancePrior":
        """The variances' own priors must be its marginals, IG((freedom - size + 1) / 2, scale / 2)."""
        return cls(size, -(freedom + size + 1) / 2, np.broadcast_to(scales, size))

    @property
    def marginal_shape(self) -> float:
        """Of an inverse Wishart's variances."""
        return -self.power - self.size

    @functools.cached_property
    def exponents(self) -> Array:
        """Of each 1 - tanh(y)², with the Jacobian."""
        return self.power + (self.size - _below_diagonal(self.size)[1]) / 2

    @functools.cached_property
    def log_normaliser(self) -> float:
        if self.scales is None:
            return -float(np.sum((2 * self.exponents - 1) * math.log(2) + betaln(self.exponents, self.exponents)))
        shape = self.marginal_shape
        gammas = self.size * gammaln(shape) - multigammaln(shape + (self.size - 1) / 2, self.size)
        return float((self.size - 1) / 2 * np.log(self.scales / 2).sum() + gammas)


@dataclass(frozen=True)
class Covariance:
    log_variances: Array
    free: Array  # y
    prior: CovariancePrior

    @functools.cached_property
    def _factors(self) -> tuple[Array, Array, Array]:
        """tanh(y) as a matrix with a unit diagonal, the product of sech(y) to the left of each entry, and log sech."""
        partial, log_sech = np.eye(self.prior.size), np.zeros((self.prior.size,) * 2)
        places = _below_diagonal(self.prior.size)
        partial[places] = np.tanh(self.free)
        log_sech[places] = math.log(2) - np.logaddexp(self.free, -self.free)
        return partial, np.exp(np.cumsum(log_sech, axis=1) - log_sech), log_sech[places]

    @functools.cached_property
    def root(self) -> Array:
        """The lower Cholesky factor."""
        partial, left, _ = self._factors
        return np.exp(self.log_variances / 2)[:, None] * partial * left

    @functools.cached_property
    def _precision(self) -> Array:
        inverse = np.linalg.inv(self.root)
        return inverse.T @ inverse

    @property
    def log_prior(self) -> float:
        """Of y, given the variances."""
        prior = self.prior
        total = prior.log_normaliser + 2 * float(prior.exponents @ self._factors[2])
        if prior.scales is not None:
            excess = self._precision.diagonal() - np.exp(-self.log_variances)
            total -= float((prior.size - 1) * self.log_variances.sum() + prior.scales @ excess) / 2
        return total

    def pull_back(self, by_root: Array) -> tuple[Array, Array]:
        """From a function's gradient by the root, to that of it plus `log_prior` by the log variances and by y."""
        prior, (partial, left, _), by_variances = self.prior, self._factors, 0.0
        if prior.scales is not None:
            by_root = by_root + self._precision * prior.scales @ self._precision @ self.root
            by_variances = -(prior.size - 1 + prior.scales * np.exp(-self.log_variances)) / 2
        shares, places = by_root * self.root, _below_diagonal(prior.size)
        totals = shares.sum(axis=1, keepdims=True)
        own = by_root * np.exp(self.log_variances / 2)[:, None] * left * (1 - partial**2)
        by_free = (own - partial * (totals - np.cumsum(shares, axis=1)))[places]
        return by_variances + totals[:, 0] / 2, by_free - 2 * prior.exponents * partial[places]
