"""The Cholesky factor of a sparse matrix, by QDLDL, and what that library lacks: many columns, and the inverse."""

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
    """The pairs at which a matrix may differ from zero, its diagonal included. Its ordering is found once."""

    def __init__(self, pairs: Pairs) -> None:
        self.pairs, self._idle = pairs, queue.SimpleQueue[Any]()
        numbered = pairs.lower(np.arange(len(pairs.first))).sorted_indices()
        self._sorting, self._layout = numbered.data, (numbered.indices, numbered.indptr)
        self._idle.put(solver := self._new_solver())
        lower, _, order = solver.factors()
        self.order, self.starts, self.below = np.asarray(order), lower.indptr, lower.indices

    def _upper(self, entries: Array) -> csc_matrix:
        return csc_matrix((entries[self._sorting], *self._layout), shape=(self.pairs.rows,) * 2)

    def _new_solver(self) -> Any:
        return qdldl.Solver(self._upper(1.0 * (self.pairs.first == self.pairs.second)), upper=True)

    def factorise(self, entries: Array) -> "Cholesky":
        try:
            solver = self._idle.get_nowait()
        except queue.Empty:  # a solver serves one thread at a time
            solver = self._new_solver()
        solver.update(self._upper(entries), upper=True)
        lower, pivots, _ = solver.factors()
        pivots = np.array(pivots)
        self._idle.put(solver)
        if not ((pivots > 0).all() and np.isfinite(pivots).all()):
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        return Cholesky(self, lower.data, np.sqrt(pivots))

    @functools.cached_property
    def places(self) -> Array:
        """Of the pairs, among the factor's entries below its diagonal, and then those on it."""
        size, ranks = self.pairs.rows, np.argsort(self.order)
        low, high = np.sort([ranks[self.pairs.first], ranks[self.pairs.second]], axis=0)
        keys = np.repeat(np.arange(size), np.diff(self.starts)) * size + self.below
        return np.where(low == high, len(keys) + low, np.searchsorted(keys, low * size + high))


@dataclass(frozen=True)
class Cholesky:
    """A `Factor`: G, where G G' is the matrix. G is P' L diag(`diagonal`), for an order P and a unit triangle L."""

    pattern: Pattern
    lower: Array  # L's entries below its diagonal, column by column
    diagonal: Array

    def solve(self, columns: Array, *, transpose: bool = False) -> Array:
        """G⁻¹ or G⁻ᵀ, times a vector or (rows, columns)."""
        pattern, block = self.pattern, columns.reshape(len(columns), -1)
        block = np.ascontiguousarray(block / self.diagonal[:, None] if transpose else block[pattern.order])
        _substitute(pattern.starts, pattern.below, self.lower, block, transpose)
        if transpose:
            block[pattern.order] = block.copy()
        else:
            block /= self.diagonal[:, None]
        return block.reshape(columns.shape)

    def inverse(self) -> Array:
        """At the pattern's pairs."""
        pattern, widest = self.pattern, np.diff(self.pattern.starts).max() + 1
        out = np.concatenate([np.empty(len(self.lower)), self.diagonal**-2])
        _invert(pattern.starts, pattern.below, self.lower, np.empty((widest, widest)), out)
        return out[pattern.places]

    def gram(self, columns: Array) -> Gram:
        whitened = self.solve(columns)
        return Gram(np.tril(whitened.T @ whitened), 2 * float(np.log(self.diagonal).sum()), len(columns))

    def pull_back(self, columns: Array) -> tuple[Array, Array]:
        pairs, weighted = self.pattern.pairs, self.solve(self.solve(columns), transpose=True)
        return weighted, (pairs.products(weighted) - self.inverse()) / (1 + (pairs.first == pairs.second))


@jit
def _substitute(starts: Array, below: Array, lower: Array, block: Array, backwards: bool) -> None:
    size, width = block.shape
    for step in range(size):
        j = size - 1 - step if backwards else step
        for entry in range(starts[j], starts[j + 1]):
            source, target = (np.int64(below[entry]), j) if backwards else (j, np.int64(below[entry]))
            weight = lower[entry]
            if width == 1:
                block[target, 0] -= weight * block[source, 0]
            else:
                changed, known = block[target], block[source]
                for column in range(width):
                    changed[column] -= weight * known[column]


@jit_reduction
def _invert(starts: Array, below: Array, lower: Array, known: Array, out: Array) -> None:
    """Takahashi's recursion, from the last column back. `out` comes with the inverse pivots at its end.

    `known` holds the inverse among the rows of the column in hand, the last row first. Most columns have the rows of
    the next one and that one itself, so they only extend it.
    """
    weights, diagonal = np.empty(len(known)), len(lower)
    for j in range(len(starts) - 2, -1, -1):
        last, count = starts[j + 1] - 1, starts[j + 1] - starts[j]
        if not (count and below[starts[j]] == j + 1 and starts[j + 2] - starts[j + 1] == count - 1):
            for a in range(count):
                column = below[last - a]
                known[a, a], entry = out[diagonal + column], starts[column]
                for b in range(a - 1, -1, -1):
                    while below[entry] < below[last - b]:
                        entry += 1
                    known[a, b] = known[b, a] = out[entry]
        for a in range(count):
            weights[a] = lower[last - a]
        for a in range(count):
            total = 0.0
            for b in range(count):
                total -= known[a, b] * weights[b]
            known[a, count] = known[count, a] = out[last - a] = total
            out[diagonal + j] -= total * weights[a]
        known[count, count] = out[diagonal + j]
