"""Products with the design matrix H of q linear predictors that share k latent processes, without forming H.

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
class SiteCovariances:
    """The covariances at each site that follow from the covariance matrix Σ of the unknowns."""

    predictors: Array  # (q, q, n): H Σ H'
    cross: Array  # (q, components, n): the covariances of the predictors with the components
    by_columns: Array  # (knot values, n): half the derivative of tr(Σ H' W H) by the processes' columns


@dataclass(frozen=True)
class Columns:
    """The design matrix H, held as the columns of its components and the matrices that mix those."""

    values: Array  # (unknowns, n)
    sizes: list[int]  # the number of unknowns in each component
    mixing: Array  # M: (q, components, n), or (q, components, 1) if it is the same everywhere

    @functools.cached_property
    def spans(self) -> list[slice]:
        """The place of each component among the unknowns."""
        return slices_of(self.sizes)

    def components(self, unknowns: Array) -> Array:
        """The value of each component at each site, of shape (components, n)."""
        return np.array([unknowns[span] @ self.values[span] for span in self.spans])

    def means(self, unknowns: Array) -> Array:
        """The linear predictors H x, of shape (q, n)."""
        return np.einsum("jan,an->jn", self.mixing, self.components(unknowns))

    def matrix(self, predictor: int = 0) -> Array:
        """Form one predictor's rows of H, of shape (n, unknowns)."""
        return np.asarray(
            np.multiply(self.values.T, np.repeat(self.mixing[predictor], self.sizes, axis=0).T, order="C")
        )

    def unmix(self, slope: Array) -> Array:
        """Turn (q, n) derivatives by the predictors into (components, n) derivatives by the components."""
        return np.einsum("jan,jn->an", self.mixing, slope)

    def gather(self, slope: Array) -> Array:
        """Compute H' s, which turns (q, n) derivatives by the predictors into the gradient by the unknowns."""
        by_components = self.unmix(slope)
        return np.concatenate([self.values[span] @ row for span, row in zip(self.spans, by_components, strict=True)])

    def gram(self, weights: Array, response: Array | None = None) -> Array:
        """The lower triangle of [H y]' W [H y], for (q, q, n) weights W and a (q, n) response y.

        Without a response, the last row is that of an identity matrix. A Newton step needs only the precision.
        """
        size = len(self.values)
        matrix = np.zeros((size + 1, size + 1))
        buffer = blas.aligned(size * ROWS)
        diagonal_blocks = [np.zeros((width, width)) for width in self.sizes]
        for rows, mixing in self._row_blocks():
            block = self.values[:, rows]
            component_weights = _congruence(weights[..., rows], mixing)
            scaled = buffer[: block.size].reshape(block.shape)
            for a, span in enumerate(self.spans):
                np.multiply(block[span], np.sqrt(np.maximum(component_weights[a, a], 0.0)), out=scaled[span])
                blas.add_gram(diagonal_blocks[a], scaled[span])
                for b, later in enumerate(self.spans[a + 1 :], a + 1):
                    np.multiply(block[later], component_weights[a, b], out=scaled[later])
                matrix[span.stop : size, span] += scaled[span.stop :] @ block[span].T
        for span, square in zip(self.spans, diagonal_blocks, strict=True):
            matrix[span, span] = square
        matrix[-1, -1] = 1.0
        if response is not None:
            weighted = apply(weights, response)
            matrix[-1] = np.append(self.gather(weighted), np.vdot(weighted, response))
        return matrix

    def site_covariances(self, covariance: Array, weights: Array | None = None, processes: int = 0) -> SiteCovariances:
        """Carry the covariance matrix of the unknowns to the sites.

        A gradient also needs the (q, q, n) weights, and the number of components that are `processes`.
        """
        sites = self.values.shape[1]
        count = len(self.sizes)
        cross = np.empty((len(self.mixing), count, sites))
        knots = sum(self.sizes[:processes])
        by_columns = np.empty((knots, sites))
        owners = np.repeat(np.arange(count), self.sizes)
        for rows, mixing in self._row_blocks():
            block = self.values[:, rows]
            pair_weights = np.zeros((count, count, 0)) if weights is None else _congruence(weights[..., rows], mixing)
            for span, own_weights in zip(self.spans[:processes], pair_weights, strict=False):
                by_columns[span, rows] = covariance[span, knots:] @ (own_weights[owners[knots:]] * block[knots:])
            between = np.zeros((count, count, block.shape[1]))
            for b, span in enumerate(self.spans):
                # A symmetric result needs only half of the products, but the derivatives need all of a process's.
                first, derivatives = (0, by_columns) if b < processes else (span.start, by_columns[:0])
                products = covariance[first:, span] @ block[span]
                _contract(products, self.values, owners, first, rows.start, pair_weights[b], between[b], derivatives)
                between[b, :b] = between[:b, b]
            cross[..., rows] = np.einsum("jan,abn->jbn", mixing, between)
        return SiteCovariances(np.einsum("jan,lan->jln", cross, self.mixing), cross, by_columns)

    def _row_blocks(self) -> Iterator[tuple[slice, Array]]:
        """Yield blocks of sites that fit in the cache, each with its mixing matrices."""
        for start in range(0, self.values.shape[1], ROWS):
            rows = slice(start, start + ROWS)
            yield rows, self.mixing if self.mixing.shape[2] == 1 else self.mixing[..., rows]


@jit
def _contract(
    products: Array,
    values: Array,
    owners: Array,
    first: int,
    start: int,
    weights: Array,
    between: Array,
    by_columns: Array,
) -> None:
    """Add one component's covariances with all components to `between`, and its term to `by_columns`' rows.

    `products` is Σ times that component's columns, for the unknowns from `first` on and the sites from `start` on.
    `owners` gives the component of each unknown.
    """
    count = products.shape[1]
    for j in range(len(products)):
        owner = owners[first + j]
        row = products[j]
        column = values[first + j, start : start + count]
        total = between[owner]
        for i in range(count):
            total[i] += column[i] * row[i]
        if first + j < len(by_columns):
            weight = weights[owner]
            derivative = by_columns[first + j, start : start + count]
            for i in range(count):
                derivative[i] += weight[i] * row[i]


def _congruence(weights: Array, mixing: Array) -> Array:
    """Compute M' W M at each site."""
    if mixing.shape[2] == 1:  # BLAS is several times faster
        transposed = np.ascontiguousarray(mixing[..., 0].T)
        return np.asarray(transposed @ np.tensordot(transposed, weights, 1))
    return np.einsum("jan,jbn->abn", mixing, product(weights, mixing), order="C")


def apply(matrices: Array, vectors: Array) -> Array:
    """Multiply (a, b, n) matrices by (b, n) vectors, site by site."""
    return np.einsum("abn,bn->an", matrices, vectors)


def product(left: Array, right: Array) -> Array:
    """Multiply (a, b, n) matrices by (b, c, n) matrices, site by site."""
    return np.einsum("abn,bcn->acn", left, right)


def whitened_gram(columns: Columns, variances: Array, seen: Array, response: Array) -> tuple[Gram, Array]:
    """Return the Gram matrix under noise with (q, q, n) covariances, and the weights that are their inverses.

    Only the outcomes that are flagged in the (q, n) array `seen` count.
    """
    weights, log_determinants = weights_of(variances, seen)
    return Gram(columns.gram(weights, response), float(log_determinants.sum()), int(seen.sum())), weights


def weights_of(variances: Array, seen: Array) -> tuple[Array, Array]:
    """Invert each site's (q, q) covariance among the outcomes that were seen there, by the sweep operator.

    Returns the (q, q, n) inverses, with zeros for the other outcomes, and the (n,) log determinants.
    """
    both_seen = seen[:, None] & seen
    weights = np.where(both_seen, variances, np.eye(len(seen))[..., None])
    log_determinants = np.zeros(seen.shape[1])
    for j in range(len(seen)):
        pivot = weights[j, j].copy()
        row = weights[j].copy()
        if not (pivot > 0).all():
            raise np.linalg.LinAlgError("the noise is not positive definite")
        weights -= row[:, None] * (row / pivot)
        weights[j] = weights[:, j] = row / pivot
        weights[j, j] = -1 / pivot
        log_determinants += np.log(pivot)
    weights *= -1.0 * both_seen  # the sweeps end at minus the inverse
    return weights, log_determinants
