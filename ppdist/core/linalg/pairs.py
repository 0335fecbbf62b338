"""Symmetric matrices that are known only at some pairs of their rows, and what a factor of one must offer."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from ppdist.core.jit import Array, jit_reduction
from ppdist.core.linalg.gram import Gram


@dataclass(frozen=True)
class Pairs:
    """Positions in the lower triangle of a symmetric matrix, each listed once, row by row."""

    first: Array  # (pairs,): the row of each position, which never decreases
    second: Array  # (pairs,): its column, which is never above its row
    rows: int  # the size of the matrix

    def products(self, values: Array, width: int | None = None) -> Array:
        """Return V V' at the pairs, where V is the first `width` columns of (rows, columns) `values`, or all."""
        return _inner_products(values, values.shape[1] if width is None else width, self.first, self.second)

    def pull_back(self, by_products: Array, values: Array) -> Array:
        """Turn a function's gradient by the `products` of these values into its gradient by the values."""
        lower = self.lower(by_products)
        return np.asarray(lower @ values + lower.T @ values)

    def lower(self, entries: Array) -> csr_array:
        """Return the sparse lower triangle that has these entries at the pairs."""
        starts = np.searchsorted(self.first, np.arange(self.rows + 1, dtype=np.int32)).astype(np.int32)
        return csr_array((entries, self.second, starts), shape=(self.rows, self.rows))


class Factor(Protocol):
    """A factorisation of a covariance matrix D, made from its entries at some pairs."""

    def gram(self, columns: Array) -> Gram:
        """Return F' D⁻¹ F and log |D|, for the (rows, columns) array F."""

    def pull_back(self, columns: Array) -> tuple[Array, Array]:
        """Return D⁻¹ F, and the gradient of -(log |D| + tr F' D⁻¹ F) / 2 by the entries at the pairs."""


@jit_reduction
def _inner_products(values: Array, width: int, first: Array, second: Array) -> Array:
    """Take four pairs at a time, whose sums the processor overlaps. The last pair is repeated to make up four."""
    out = np.empty(len(first))
    last = len(first) - 1
    for pair in range(0, len(first), 4):
        p, q, r = min(pair + 1, last), min(pair + 2, last), min(pair + 3, last)
        i0, i1, i2, i3 = first[pair], first[p], first[q], first[r]
        j0, j1, j2, j3 = second[pair], second[p], second[q], second[r]
        s0 = s1 = s2 = s3 = 0.0
        for k in range(width):
            s0 += values[i0, k] * values[j0, k]
            s1 += values[i1, k] * values[j1, k]
            s2 += values[i2, k] * values[j2, k]
            s3 += values[i3, k] * values[j3, k]
        out[pair], out[p], out[q], out[r] = s0, s1, s2, s3
    return out
