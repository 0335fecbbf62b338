"""The Cholesky factor of a sparse matrix, by QDLDL.

That library lacks two things, which are added here: solves with many columns, and selected entries of the inverse.
"""

import functools
import queue
from dataclasses import dataclass
from typing import Any

import numpy as np
import qdldl
from scipy.sparse import csc_matrix

from ppdist.core.jit import Array, jit, jit_reduction
from ppdist.core.linalg.gram import Gram
from ppdist.core.linalg.pairs import Pairs


class Pattern:
    """The pairs at which a symmetric matrix may differ from zero, its diagonal included, and its symbolic factor.

    The fill-reducing order is found once, and serves every matrix with this pattern. Threads may share a pattern.

    Attributes:
        order: The rows of the matrix, in the order in which they are eliminated.
        starts: Where each column of the factor begins in `below`, and where the last one ends.
        below: The rows of the factor's entries below its diagonal, column by column.
    """

    def __init__(self, pairs: Pairs) -> None:
        self.pairs = pairs
        # The lower triangle by rows is also the upper triangle by columns, which is what QDLDL takes.
        numbered = pairs.lower(np.arange(len(pairs.first))).sorted_indices()
        self._sorting = numbered.data
        self._indices = numbered.indices
        self._indptr = numbered.indptr

        solver = self._new_solver()
        lower, _, order = solver.factors()
        self.order = np.asarray(order)
        self.starts = lower.indptr
        self.below = lower.indices
        self._idle_solvers = queue.SimpleQueue[Any]()
        self._idle_solvers.put(solver)

    def factorise(self, entries: Array) -> "Cholesky":
        """Factorise the matrix that has these entries at the pairs, or raise `LinAlgError`."""
        try:
            solver = self._idle_solvers.get_nowait()
        except queue.Empty:  # a solver serves one thread at a time
            solver = self._new_solver()
        solver.update(self._upper_triangle(entries), upper=True)
        lower, pivots, _ = solver.factors()
        pivots = np.array(pivots)  # a copy, made before another thread can take the solver
        self._idle_solvers.put(solver)
        if not ((pivots > 0).all() and np.isfinite(pivots).all()):
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        return Cholesky(self, lower.data, np.sqrt(pivots))

    @functools.cached_property
    def places(self) -> Array:
        """The index of each pair in a list of the factor's entries below its diagonal, followed by those on it."""
        size = self.pairs.rows
        ranks = np.argsort(self.order)
        columns, rows = np.sort([ranks[self.pairs.first], ranks[self.pairs.second]], axis=0)
        keys = np.repeat(np.arange(size), np.diff(self.starts)) * size + self.below
        return np.where(columns == rows, len(keys) + columns, np.searchsorted(keys, columns * size + rows))

    def _upper_triangle(self, entries: Array) -> csc_matrix:
        size = self.pairs.rows
        return csc_matrix((entries[self._sorting], self._indices, self._indptr), shape=(size, size))

    def _new_solver(self) -> Any:
        identity = (self.pairs.first == self.pairs.second).astype(np.float64)
        return qdldl.Solver(self._upper_triangle(identity), upper=True)


@dataclass(frozen=True)
class Cholesky:
    """The exact `Factor` G of a sparse matrix D = G G'.

    G is P' L diag(`diagonal`), where P permutes rows into the pattern's order and L is a unit lower triangle.
    """

    pattern: Pattern
    lower: Array  # L's entries below its diagonal, column by column
    diagonal: Array  # (rows,): the square roots of the pivots

    def solve(self, columns: Array, *, transpose: bool = False) -> Array:
        """Return G⁻¹, or with `transpose` G⁻ᵀ, times a vector or a (rows, columns) array."""
        pattern = self.pattern
        block = columns.reshape(len(columns), -1)
        if transpose:
            block = np.ascontiguousarray(block / self.diagonal[:, None])
            _substitute(pattern.starts, pattern.below, self.lower, block, True)
            block[pattern.order] = block.copy()
        else:
            block = np.ascontiguousarray(block[pattern.order])
            _substitute(pattern.starts, pattern.below, self.lower, block, False)
            block /= self.diagonal[:, None]
        return block.reshape(columns.shape)

    def inverse(self) -> Array:
        """Return the entries of D⁻¹ at the pattern's pairs."""
        pattern = self.pattern
        longest_column = np.diff(pattern.starts).max() + 1
        out = np.concatenate([np.empty(len(self.lower)), self.diagonal**-2])
        _takahashi(pattern.starts, pattern.below, self.lower, np.empty((longest_column, longest_column)), out)
        return out[pattern.places]

    def gram(self, columns: Array) -> Gram:
        """Return F' D⁻¹ F and log |D|, for the (rows, columns) array F."""
        whitened = self.solve(columns)
        log_determinant = 2 * float(np.log(self.diagonal).sum())
        return Gram(np.tril(whitened.T @ whitened), log_determinant, len(columns))

    def pull_back(self, columns: Array) -> tuple[Array, Array]:
        """Return W = D⁻¹ F, and the gradient of -(log |D| + tr F' D⁻¹ F) / 2 by the entries at the pairs.

        The gradient by the matrix is (W W' - D⁻¹) / 2, and a pair off the diagonal stands for two of its entries.
        """
        pairs = self.pattern.pairs
        weighted = self.solve(self.solve(columns), transpose=True)
        on_diagonal = pairs.first == pairs.second
        return weighted, (pairs.products(weighted) - self.inverse()) / (1 + on_diagonal)


@jit
def _substitute(starts: Array, below: Array, lower: Array, block: Array, backwards: bool) -> None:
    """Overwrite the (rows, columns) `block` with L⁻¹ times it, or L⁻ᵀ if `backwards`."""
    size, width = block.shape
    for step in range(size):
        j = size - 1 - step if backwards else step
        for entry in range(starts[j], starts[j + 1]):
            i = np.int64(below[entry])
            source, target = (i, j) if backwards else (j, i)
            weight = lower[entry]
            if width == 1:
                block[target, 0] -= weight * block[source, 0]
            else:
                target_row = block[target]
                source_row = block[source]
                for column in range(width):
                    target_row[column] -= weight * source_row[column]


@jit_reduction
def _takahashi(starts: Array, below: Array, lower: Array, dense: Array, out: Array) -> None:
    """Fill `out` with the inverse Z on the pattern of L, by the recursion of Takahashi, Fagan and Chen (1973).

    From the last column back, with i and k among the rows of column j:

        Z[i, j] = -Σ_k Z[i, k] L[k, j]        Z[j, j] = 1 / pivot[j] - Σ_k Z[k, j] L[k, j]

    `out` lists the entries below the diagonal and then those on it, which must come holding 1 / pivot. The scratch
    matrix `dense` holds Z among the rows of the column in hand, the last row first. Most columns have the rows of the
    next one and that one itself (they share a supernode), so they only extend it.
    """
    weights = np.empty(len(dense))
    diagonal = len(lower)  # where the diagonal begins in `out`
    for j in range(len(starts) - 2, -1, -1):
        last = starts[j + 1] - 1
        count = starts[j + 1] - starts[j]
        if not (count and below[starts[j]] == j + 1 and starts[j + 2] - starts[j + 1] == count - 1):
            for a in range(count):  # a new supernode, so gather its block afresh
                column = below[last - a]
                dense[a, a] = out[diagonal + column]
                entry = starts[column]
                for b in range(a - 1, -1, -1):
                    while below[entry] < below[last - b]:
                        entry += 1
                    dense[a, b] = dense[b, a] = out[entry]
        for a in range(count):
            weights[a] = lower[last - a]
        for a in range(count):
            total = 0.0
            for b in range(count):
                total -= dense[a, b] * weights[b]
            dense[a, count] = dense[count, a] = out[last - a] = total
            out[diagonal + j] -= total * weights[a]
        dense[count, count] = out[diagonal + j]
