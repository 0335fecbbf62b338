"""The Cholesky factor of a sparse matrix, with solves and selected entries of the inverse.

QDLDL finds the order of elimination and the pattern of the factor. Its own factorisation goes one column at a time and
has no inverse, so the numbers come from `supernodal`.
"""

from dataclasses import dataclass

import numpy as np
import qdldl
from scipy.sparse import csc_matrix

from ppdist.core.jit import Array, jit
from ppdist.core.linalg import supernodal
from ppdist.core.linalg.gram import Gram
from ppdist.core.linalg.pairs import Pairs


class Pattern:
    """The pairs at which a symmetric matrix may differ from zero, its diagonal included, and its symbolic factor.

    The fill-reducing order is found once, and serves every matrix with this pattern. Threads may share a pattern.

    Attributes:
        order: The rows of the matrix, in the order in which they are eliminated.
        starts: Where each column of the factor begins in `below`, and where the last one ends.
        below: The rows of the factor's entries below its diagonal, column by column.
        supernodes: The number of each column's supernode.
        places: The index of each pair in a list of the factor's entries below its diagonal, followed by those on it.
    """

    def __init__(self, pairs: Pairs) -> None:
        self.pairs = pairs
        size = pairs.rows
        # The lower triangle by rows is also the upper triangle by columns, which is what QDLDL takes.
        identity = pairs.lower((pairs.first == pairs.second).astype(np.float64)).sorted_indices()
        upper = csc_matrix((identity.data, identity.indices, identity.indptr), shape=(size, size))
        lower, _, order = qdldl.Solver(upper, upper=True).factors()
        self.order = np.asarray(order)
        self.starts = lower.indptr
        self.below = lower.indices
        self.supernodes = supernodal.find_supernodes(self.starts, self.below)

        ranks = np.argsort(self.order)
        columns, rows = np.sort([ranks[pairs.first], ranks[pairs.second]], axis=0)
        keys = np.repeat(np.arange(size), np.diff(self.starts)) * size + self.below
        self.places = np.where(columns == rows, len(keys) + columns, np.searchsorted(keys, columns * size + rows))

    def factorise(self, entries: Array) -> "Cholesky":
        """Factorise the matrix that has these entries at the pairs, or raise `LinAlgError`."""
        factor = np.zeros(len(self.below) + self.pairs.rows)
        factor[self.places] = entries
        supernodal.factorise(self.starts, self.below, self.supernodes, factor)
        lower, pivots = np.split(factor, [len(self.below)])
        if not ((pivots > 0).all() and np.isfinite(pivots).all()):
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        return Cholesky(self, lower, np.sqrt(pivots))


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
        out = np.concatenate([np.empty(len(self.lower)), self.diagonal**-2])
        supernodal.invert(pattern.starts, pattern.below, pattern.supernodes, self.lower, out)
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
