"""Kriging within many small sets of rows, and from that, Vecchia's (1988) approximation to a joint Gaussian density.

The approximation replaces each factor of p(y) = Π p(y_i | all earlier rows) by p(y_i | a few earlier neighbours). It is
the density of the nearest-neighbour Gaussian process (Datta, Banerjee, Finley and Gelfand 2016).
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ppdist.core.jit import Array
from ppdist.core.linalg import set_kernels
from ppdist.core.linalg.gram import ROWS, Gram
from ppdist.core.linalg.pairs import Pairs


@dataclass(frozen=True)
class Sets:
    """Small sets of the rows of a covariance matrix. Each lists the rows that are given, and then its target rows.

    Sets overlap, so a covariance is computed only once for each pair of rows that share any set.
    """

    members: Array  # (sets, size): the rows in each set; -1 leaves a position empty
    table: Array  # (sets, entries): the index in `pairs` of each entry of a set's packed lower triangle, or -1
    pairs: Pairs  # every pair of rows that share a set, and each such row with itself

    @classmethod
    def of(cls, members: Array, rows: int) -> "Sets":
        """Find the pairs in the (sets, size) `members`, which index a matrix with this many `rows`."""
        members = np.ascontiguousarray(members, dtype=np.int32)
        entries = math.comb(members.shape[1] + 1, 2)
        table = np.full((len(members), entries), -1, np.int32)
        first, second = np.empty((2, table.size), np.int32)  # room for the worst case, most of it never touched
        count = set_kernels.number_pairs(members, table, np.full((3, rows), -1), first, second)
        return cls(members, table, Pairs(first[:count].copy(), second[:count].copy(), rows))

    def krige(self, covariances: Array, own: int) -> tuple[Array, Array]:
        """Condition the last `own` rows of each set on its other rows, from the `covariances` at the pairs.

        Returns the (own, sets, given) kriging weights, and the (own, own, sets) lower Cholesky factors of the
        conditional covariances.
        """
        sets, size = self.members.shape
        weights = np.empty((own, sets, size - own))
        roots = np.zeros((own, own, sets))
        set_kernels.krige(self.table, covariances, weights, roots)
        if not (np.diagonal(roots) > 0).all():
            raise np.linalg.LinAlgError("a set's covariance is not positive definite")
        return weights, roots

    def innovations(self, values: Array, weights: Array, place: int, part: slice = slice(None)) -> Array:
        """Return the innovations of the row at position `place` in each set: its values less their kriged estimates.

        `values` is (rows, columns) and `weights` is (sets, given). The result has a row for each set in `part`.
        """
        members = self.members[part]
        out = np.empty((len(members), values.shape[1]))
        set_kernels.innovations(members, values, weights[part], place, out)
        return out


@dataclass(frozen=True)
class Vecchia:
    """The `Factor` of Vecchia's approximation D to a covariance matrix, for which D⁻¹ = L' L with a sparse L.

    Set i ends in row i, and its other rows come earlier in some order. Row i of L turns values into the innovation of
    row i, divided by its SD.
    """

    sets: Sets
    covariances: Array  # (pairs,): the exact covariances at the sets' pairs
    weights: Array  # (rows, given): the kriging weights of each row's neighbours
    sds: Array  # (rows,): each row's SD given its neighbours

    @classmethod
    def of(cls, sets: Sets, covariances: Array) -> "Vecchia":
        """Factorise the matrix that has these covariances at the sets' pairs."""
        weights, roots = sets.krige(covariances, 1)
        return cls(sets, covariances, weights[0], roots[0, 0])

    @property
    def log_determinant(self) -> float:
        """log |D|."""
        return 2 * float(np.log(self.sds).sum())

    @property
    def entries(self) -> Array:
        """The entries of L, as (rows, size), in the columns that the sets' members name."""
        return np.column_stack([-self.weights, np.ones(len(self.sds))]) / self.sds[:, None]

    @property
    def whitener(self) -> csr_array:
        """The sparse matrix L."""
        members = self.sets.members
        starts = np.arange(0, members.size + 1, members.shape[1])
        columns = np.maximum(members, 0).ravel()  # an empty position adds a zero to column 0
        return csr_array((self.entries.ravel(), columns, starts), shape=(len(members), len(members)))

    def precisions(self) -> Array:
        """Return the entries of D⁻¹ at the sets' pairs. It is zero elsewhere."""
        rows, columns = np.tril_indices(self.sets.members.shape[1])
        entries = self.entries
        products = entries[:, rows] * entries[:, columns]
        return np.bincount(self.sets.table.ravel() + 1, products.ravel())[1:]  # bin 0 takes the empty positions

    def gram(self, columns: Array) -> Gram:
        """Return F' D⁻¹ F and log |D|, for the (rows, columns) array F."""
        width = columns.shape[1]
        matrix = np.zeros((width, width))
        for start in range(0, len(columns), ROWS):
            block = self._whiten(columns, slice(start, start + ROWS))
            matrix += block.T @ block
        return Gram(np.tril(matrix), self.log_determinant, len(columns))

    def pull_back(self, columns: Array) -> tuple[Array, Array]:
        """Return D⁻¹ F, and the gradient of -(log |D| + tr F' D⁻¹ F) / 2 by the covariances at the pairs.

        By one set's covariance matrix, the gradient is ((t't - 1) u u' + u a' + a u') / 2. Here u is the set's row of
        L, t is its row of L F, and a is F t at the given rows, times the inverse of their covariance.
        """
        whitened = self._whiten(columns)
        neighbours = self.sets.members.T[:-1]
        cross = np.array([np.einsum("ij,ij->i", columns[rows], whitened) * (rows >= 0) for rows in neighbours])
        excess = np.einsum("ij,ij->i", whitened, whitened) - 1
        gradient = np.zeros(len(self.covariances))
        set_kernels.add_gradient(self.sets.table, self.covariances, self.entries, excess, cross, gradient)
        return np.asarray(self.whitener.T @ whitened), gradient

    def _whiten(self, columns: Array, part: slice = slice(None)) -> Array:
        """Return this `part` of the rows of L F."""
        innovations = self.sets.innovations(columns, self.weights, -1, part)
        return np.multiply(innovations, 1 / self.sds[part, None], out=innovations)
