"""The linear-Gaussian problem to which every model reduces once its kernel parameters are given.

    y = B z + X β + e,    z ~ N(0, s I),    e ~ N(0, s D),    a Gaussian or flat prior on β

z has m entries and β has p. All that the data say is in the Gram matrix [B X y]' D⁻¹ [B X y], which is a sum over
blocks of rows. One Cholesky factor of it holds the marginal likelihood and the conditional of z and β, for every
overall scale s at once.
"""

import math
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array, jit
from ppdist.core.linalg import blas
from ppdist.core.linalg.gram import Gram

_LOG_2PI = math.log(2 * math.pi)


@dataclass(frozen=True)
class Conditional:
    """The Gaussian distribution of z and β given y."""

    log_likelihood: float  # with z and β integrated out
    scale: float  # s
    leading: Array  # (m + p + 1, m): the columns of the Gram matrix's factor that belong to z
    trailing: Array  # (p + 1, p + 1): the factor for [X y], with the prior of β included

    @classmethod
    def of(cls, gram: Gram, prior: Gram) -> "Conditional":
        """Solve the problem at s = 1. The prior of β is given as for `Factorisation.condition`."""
        if prior.rows:  # they join the plots' own first, since those alone may not tell all coefficients apart
            gram = gram.with_trailing(prior)
            prior = Gram(0 * prior.matrix, 0.0, 0)
        return Factorisation.of(gram, len(prior.matrix) - 1).condition(1.0, prior)

    @property
    def root(self) -> Array:
        """The lower Cholesky factor of the precision of z and β."""
        size = len(self.leading) - 1
        m = self.leading.shape[1]
        root = np.zeros((size, size))
        root[:, :m] = self.leading[:-1] / math.sqrt(self.scale)
        root[m:, m:] = self.trailing[:-1, :-1]
        return root

    def sample(self, rng: np.random.Generator | None) -> tuple[Array, Array]:
        """Draw z and β. Without `rng`, give their means."""
        size = len(self.leading) - 1
        m = self.leading.shape[1]
        normals = np.zeros(size) if rng is None else rng.standard_normal(size)
        beta = _back_substitute(self.trailing[:-1, :-1], self.trailing[-1, :-1] + normals[m:])
        whitened_mean = self.leading[-1] - beta @ self.leading[m:-1]
        return _back_substitute(self.leading[:m], whitened_mean + math.sqrt(self.scale) * normals[:m]), beta


def _back_substitute(lower: Array, vector: Array) -> Array:
    return blas.solve_vector(np.ascontiguousarray(lower), vector, transpose=True)


@dataclass(frozen=True)
class Factorisation:
    """The problem with z integrated out. What is left to do for each scale s is only of the size of β."""

    leading: Array  # (m + p + 1, m): the columns of the Gram matrix's factor that belong to z
    trailing: Array  # T, where T T' = [X y]' (B B' + D)⁻¹ [X y]
    log_determinant: float  # of B B' + D
    rows: int  # the number of observations

    @classmethod
    def of(cls, gram: Gram, coefficients: int) -> "Factorisation":
        m = len(gram.matrix) - coefficients - 1
        matrix = gram.matrix.copy()
        matrix[np.diag_indices(m)] += 1.0
        factor = blas.cholesky(matrix)
        log_determinant = gram.log_determinant + 2 * float(np.log(factor.diagonal()[:m]).sum())
        return cls(factor[:, :m].copy(), factor[m:, m:], log_determinant, gram.rows)

    @property
    def sum_of_squares(self) -> float:
        """The residual sum of squares of generalised least squares, at s = 1."""
        return float(self.trailing[-1, -1] ** 2)

    def condition(self, scale: float, prior: Gram) -> Conditional:
        """Integrate β out. Its prior is given as pseudo-observations of [X y], and is flat where there are none."""
        factor = self.trailing / math.sqrt(scale)
        if prior.rows:
            factor = blas.cholesky(factor @ factor.T + prior.matrix)
        diagonal = factor.diagonal()
        deviance = (
            (self.rows + prior.rows - len(factor) + 1) * _LOG_2PI
            + self.rows * math.log(scale)
            + self.log_determinant
            + prior.log_determinant
            + 2 * np.log(diagonal[:-1]).sum()
            + diagonal[-1] ** 2
        )
        return Conditional(-0.5 * float(deviance), scale, self.leading, factor)


@jit
def unexplained(basis: Array) -> Array:
    """Compute 1 - |b|² for each column b of a whitened basis: the share of a site's variance that the knots miss."""
    share = np.ones(basis.shape[1])
    for k in range(basis.shape[0]):
        for i in range(basis.shape[1]):
            share[i] -= basis[k, i] * basis[k, i]
    return np.maximum(share, 0.0)


@jit
def standardise(block: Array, variance: Array) -> None:
    """Divide each column by the square root of its variance, in place."""
    weights = 1 / np.sqrt(variance)
    for k in range(block.shape[0]):
        for i in range(block.shape[1]):
            block[k, i] *= weights[i]
