"""The design H of q linear predictors that share k latent processes, without ever forming it.

The unknowns come in *components*: each process's whitened knot values, and then each predictor's coefficients. At
site i, component a has the value c_a = columns[a, i]' unknowns[a], and the predictors are M_i c. So H' W H has one
block for each pair of components, weighted by M_i' W_i M_i, and costs no more for many predictors than for one.

Whatever varies by site has the sites on its last axis.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array, jit
from ppdist.core.linalg import blas
from ppdist.core.linalg.gram import ROWS, Gram, slices_of


@dataclass(frozen=True)
class Spread:
    """What the unknowns' covariance Σ comes to at each site."""

    predictors: Array  # (q, q, n): H Σ H'
    cross: Array  # (q, components, n): the predictors' covariance with the components
    pull: Array  # (unknowns, n): half the derivative of tr(Σ H' W H) by the columns; empty without weights


@dataclass(frozen=True)
class Columns:
    values: Array  # (unknowns, n)
    sizes: list[int]  # of the components
    mixing: Array  # M: (q, components, n), or (q, components, 1) if it is the same everywhere

    @functools.cached_property
    def parts(self) -> list[slice]:
        return slices_of(self.sizes)

    def components(self, unknowns: Array) -> Array:
        return np.array([unknowns[own] @ self.values[own] for own in self.parts])

    def means(self, unknowns: Array) -> Array:
        """H x, of shape (q, n)."""
        return np.einsum("jan,an->jn", self.mixing, self.components(unknowns))

    def loaded(self) -> Array:
        """H itself, (n, unknowns), where there is one predictor."""
        return self.values.T * np.repeat(self.mixing[0], self.sizes, axis=0).T

    def unmix(self, slope: Array) -> Array:
        """From derivatives by the predictors to those by the components."""
        return np.einsum("jan,jn->an", self.mixing, slope)

    def gather(self, slope: Array) -> Array:
        """H' s: from derivatives by the predictors to those by the unknowns."""
        return np.concatenate([self.values[own] @ row for own, row in zip(self.parts, self.unmix(slope), strict=True)])

    def gram(self, weights: Array, response: Array | None = None) -> Array:
        """[H y]' W [H y], for the solver. With no response, y is unrelated to H: for steps that bring a gradient."""
        size = len(self.values)
        matrix, buffer = np.zeros((size + 1, size + 1)), blas.aligned(size * ROWS)
        diagonal = [np.zeros((width, width)) for width in self.sizes]
        for rows, mixing in self._row_blocks():
            block, spread = self.values[:, rows], _congruent(weights[..., rows], mixing)
            scaled = buffer[: block.size].reshape(block.shape)
            for a, own in enumerate(self.parts):
                np.multiply(block[own], np.sqrt(np.maximum(spread[a, a], 0.0)), out=scaled[own])
                blas.add_gram(diagonal[a], scaled[own])
                for b, later in enumerate(self.parts[a + 1 :], a + 1):
                    np.multiply(block[later], spread[a, b], out=scaled[later])
                matrix[own.stop : size, own] += scaled[own.stop :] @ block[own].T
        for own, square in zip(self.parts, diagonal, strict=True):
            matrix[own, own] = square
        matrix[-1, -1] = 1.0
        if response is not None:
            weighted = apply(weights, response)
            matrix[-1] = np.append(self.gather(weighted), np.vdot(weighted, response))
        return matrix

    def spread(self, covariance: Array, weights: Array | None = None) -> Spread:
        (size, sites), count = self.values.shape, len(self.sizes)
        cross = np.empty((len(self.mixing), count, sites))
        pull = np.zeros((0 if weights is None else size, sites))
        owners = np.repeat(np.arange(count), self.sizes)
        for rows, mixing in self._row_blocks():
            block = self.values[:, rows]
            spread = np.zeros((count, count, 0)) if weights is None else _congruent(weights[..., rows], mixing)
            between = np.zeros((count, count, block.shape[1]))
            for b, own in enumerate(self.parts):
                first = own.start if weights is None else 0  # half of the products give a symmetric result
                products = covariance[first:, own] @ block[own]
                _contract(products, self.values, owners, first, rows.start, spread[b], between[b], pull)
                between[b, :b] = between[:b, b]
            cross[..., rows] = np.einsum("jan,abn->jbn", mixing, between)
        return Spread(np.einsum("jan,lan->jln", cross, self.mixing), cross, pull)

    def _row_blocks(self) -> Iterator[tuple[slice, Array]]:
        for start in range(0, self.values.shape[1], ROWS):
            rows = slice(start, start + ROWS)
            yield rows, self.mixing if self.mixing.shape[2] == 1 else self.mixing[..., rows]


@jit
def _contract(
    products: Array, values: Array, owners: Array, first: int, start: int, weights: Array, between: Array, pull: Array
) -> None:
    """Add one component's share to the components' covariances, and to the pull if that is wanted."""
    count = products.shape[1]
    for j in range(len(products)):
        owner, product = owners[first + j], products[j]
        column, total = values[first + j, start : start + count], between[owner]
        for i in range(count):
            total[i] += column[i] * product[i]
        if len(pull):
            weight, pulled = weights[owner], pull[first + j, start : start + count]
            for i in range(count):
                pulled[i] += weight[i] * product[i]


def _congruent(weights: Array, mixing: Array) -> Array:
    """M' W M."""
    return np.einsum("jan,jbn->abn", mixing, product(weights, mixing), order="C")


def apply(matrices: Array, vectors: Array) -> Array:
    """Site by site."""
    return np.einsum("abn,bn->an", matrices, vectors)


def product(left: Array, right: Array) -> Array:
    """Site by site."""
    return np.einsum("abn,bcn->acn", left, right)


def whitened_gram(columns: Columns, variances: Array, seen: Array, response: Array) -> tuple[Gram, Array]:
    """For (q, q, n) covariances of the noise, of which only the `seen` outcomes count. Also returns the weights."""
    weights, log_determinants = weights_of(variances, seen)
    return Gram(columns.gram(weights, response), float(log_determinants.sum()), int(seen.sum())), weights


def weights_of(variances: Array, seen: Array) -> tuple[Array, Array]:
    """Each site's inverse among the outcomes that it has, with zeros for the rest; and the log determinants."""
    both = seen[:, None] & seen
    weights, log_determinants = np.where(both, variances, np.eye(len(seen))[..., None]), np.zeros(seen.shape[1])
    for j in range(len(seen)):  # Goodnight's sweep, which ends at minus the inverse
        pivot, row = weights[j, j].copy(), weights[j].copy()
        if not (pivot > 0).all():
            raise np.linalg.LinAlgError("the noise is not positive definite")
        weights -= row[:, None] * (row / pivot)
        weights[j] = weights[:, j] = row / pivot
        weights[j, j] = -1 / pivot
        log_determinants += np.log(pivot)
    weights *= -1.0 * both
    return weights, log_determinants
