"""A symmetric matrix that is known only at some pairs of its rows, each listed once."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from ppdist.core.jit import Array, jit_reduction
from ppdist.core.linalg.gram import Gram


@dataclass(frozen=True)
class Pairs:
    first: Array  # never decreasing
    second: Array  # never above the first
    rows: int

    def products(self, values: Array, width: int | None = None) -> Array:
        """The inner products of the first `width` columns of (rows, columns) values."""
        return _products(values, values.shape[1] if width is None else width, self.first, self.second)

    def pull_back(self, by_products: Array, values: Array) -> Array:
        """From a function's derivatives by the `products`, to those by the values."""
        lower = self.lower(by_products)
        return np.asarray(lower @ values + lower.T @ values)

    def lower(self, entries: Array) -> csr_array:
        starts = np.searchsorted(self.first, np.arange(self.rows + 1, dtype=np.int32)).astype(np.int32)
        return csr_array((entries, self.second, starts), shape=(self.rows, self.rows))


class Factor(Protocol):
    """Of a covariance matrix D, made from its entries at some pairs. Columns are (rows, columns) arrays."""

    def gram(self, columns: Array) -> Gram: ...

    def pull_back(self, columns: Array) -> tuple[Array, Array]:
        """For the columns F: D⁻¹ F, and the derivatives of -(log |D| + tr F' D⁻¹ F) / 2 by those entries."""


@jit_reduction
def _products(values: Array, width: int, first: Array, second: Array) -> Array:
    out, last = np.empty(len(first)), len(first) - 1
    for pair in range(0, len(first), 4):  # four at a time, whose sums the processor overlaps
        p, q, r = min(pair + 1, last), min(pair + 2, last), min(pair + 3, last)
        i0, i1, i2, i3 = first[pair], first[p], first[q], first[r]
        j0, j1, j2, j3 = second[pair], second[p], second[q], second[r]
        s0 = s1 = s2 = s3 = 0.0
        for k in range(width):
            s0, s1 = s0 + values[i0, k] * values[j0, k], s1 + values[i1, k] * values[j1, k]
            s2, s3 = s2 + values[i2, k] * values[j2, k], s3 + values[i3, k] * values[j3, k]
        out[pair], out[p], out[q], out[r] = s0, s1, s2, s3
    return out
