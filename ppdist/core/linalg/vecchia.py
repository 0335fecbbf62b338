"""Kriging within many small sets of rows, and from that, Vecchia's approximation to a joint density.

A set lists some rows that are given, and then its own. Sets overlap, so a covariance is computed once for each pair of
rows that share any set. Loops run across sets, which vectorises their Cholesky factors.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ppdist.core.jit import Array, jit
from ppdist.core.linalg.gram import ROWS, Gram
from ppdist.core.linalg.pairs import Pairs

_LANES, _PADDED_LANES = 64, 72  # with a stride that is a power of two, all entries would compete for one line of cache


@dataclass(frozen=True)
class Sets:
    members: Array  # (sets, size); -1 leaves a place empty
    table: Array  # (sets, entries): the pair at each place of the lower triangle, row by row
    pairs: Pairs

    @classmethod
    def of(cls, members: Array, rows: int) -> "Sets":
        members = np.ascontiguousarray(members, dtype=np.int32)
        table = np.full((len(members), math.comb(members.shape[1] + 1, 2)), -1, np.int32)
        first, second = np.empty((2, table.size), np.int32)  # mostly never touched
        count = _number_pairs(members, table, np.full((3, rows), -1), first, second)
        return cls(members, table, Pairs(first[:count].copy(), second[:count].copy(), rows))

    def krige(self, covariances: Array, own: int) -> tuple[Array, Array]:
        """The last `own` rows of each set given the rest: (own, sets, given) weights, and (own, own, sets) roots."""
        sets, size = self.members.shape
        weights, roots = np.empty((own, sets, size - own)), np.zeros((own, own, sets))
        _krige(self.table, covariances, weights, roots)
        if not (np.diagonal(roots) > 0).all():
            raise np.linalg.LinAlgError("a set's covariance is not positive definite")
        return weights, roots

    def surprises(self, values: Array, weights: Array, place: int, part: slice = slice(None)) -> Array:
        """For the rows at this place in their sets: their (rows, columns) values, less what the weights foretell."""
        out = np.empty((len(self.members[part]), values.shape[1]))
        _surprises(self.members[part], values, weights[part], place, out)
        return out


@dataclass(frozen=True)
class Vecchia:
    """A `Factor`. Set i ends in row i, and its others come earlier in some order. D⁻¹ is L' L, for a sparse L."""

    sets: Sets
    covariances: Array
    weights: Array
    sds: Array

    @classmethod
    def of(cls, sets: Sets, covariances: Array) -> "Vecchia":
        weights, roots = sets.krige(covariances, 1)
        return cls(sets, covariances, weights[0], roots[0, 0])

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self.sds).sum())

    @property
    def entries(self) -> Array:
        """Of L, in the places of the sets' members."""
        return np.column_stack([-self.weights, np.ones(len(self.sds))]) / self.sds[:, None]

    @property
    def whitener(self) -> csr_array:
        """L."""
        members = self.sets.members
        starts = np.arange(0, members.size + 1, members.shape[1])
        return csr_array((self.entries.ravel(), np.maximum(members, 0).ravel(), starts), shape=(len(members),) * 2)

    def precisions(self) -> Array:
        """D⁻¹, at the sets' pairs."""
        (rows, columns), entries, table = np.tril_indices(self.sets.members.shape[1]), self.entries, self.sets.table
        return np.bincount(table.ravel() + 1, (entries[:, rows] * entries[:, columns]).ravel())[1:]

    def _whiten(self, columns: Array, part: slice = slice(None)) -> Array:
        surprises = self.sets.surprises(columns, self.weights, -1, part)
        return np.multiply(surprises, 1 / self.sds[part, None], out=surprises)

    def gram(self, columns: Array) -> Gram:
        matrix = np.zeros((columns.shape[1],) * 2)
        for start in range(0, len(columns), ROWS):
            block = self._whiten(columns, slice(start, start + ROWS))
            matrix += block.T @ block
        return Gram(np.tril(matrix), self.log_determinant, len(columns))

    def pull_back(self, columns: Array) -> tuple[Array, Array]:
        """A set's derivative is ((t't - 1) u u' + u a' + a u') / 2, for its rows u of L and t of L F, and where a is
        F t at the given rows, times the inverse of their covariance."""
        whitened, members, by_pairs = self._whiten(columns), self.sets.members, np.zeros(len(self.covariances))
        reach = np.array([np.einsum("ij,ij->i", columns[given], whitened) * (given >= 0) for given in members.T[:-1]])
        excess = np.einsum("ij,ij->i", whitened, whitened) - 1
        _pull_back(self.sets.table, self.covariances, self.entries, excess, reach, by_pairs)
        return np.asarray(self.whitener.T @ whitened), by_pairs


@jit
def _number_pairs(members: Array, table: Array, scratch: Array, first: Array, second: Array) -> int:
    """Row by row, through a linked list of the places at which it is a member."""
    latest, met_by, numbers, size = scratch[0], scratch[1], scratch[2], members.shape[1]
    before, count = np.empty(members.size, np.int64), 0
    for slot, row in enumerate(members.ravel()):
        if row >= 0:
            before[slot], latest[row] = latest[row], slot
    for row in range(len(latest)):
        slot = latest[row]
        while slot >= 0:
            number, a = slot // size, slot % size
            for b in range(size):
                other = members[number, b]
                if 0 <= other <= row:
                    if met_by[other] != row:
                        met_by[other], numbers[other], first[count], second[count] = row, count, row, other
                        count += 1
                    table[number, _row_start(max(a, b)) + min(a, b)] = numbers[other]
            slot = before[slot]
    return count


@jit
def _row_start(row: int) -> int:
    return row * (row + 1) // 2


@jit
def _factorise(table: Array, covariances: Array, size: int, work: Array, total: Array) -> None:
    """Fill the columns of `work` with these sets' Cholesky factors. An empty place is independent of the rest."""
    lanes = len(table)
    for lane in range(lanes):
        for entry in range(table.shape[1]):
            pair = table[lane, entry]
            work[entry, lane] = covariances[np.uint32(pair)] if pair >= 0 else 0.0
    for i in range(size):
        row = _row_start(i)
        for j in range(i + 1):
            other = _row_start(j)
            for lane in range(lanes):
                total[lane] = work[row + j, lane]
            for k in range(0, j - 1, 2):
                a, b, c, d = row + k, other + k, row + k + 1, other + k + 1
                for lane in range(lanes):
                    total[lane] -= work[a, lane] * work[b, lane] + work[c, lane] * work[d, lane]
            for lane in range(lanes if j % 2 else 0):
                total[lane] -= work[row + j - 1, lane] * work[other + j - 1, lane]
            for lane in range(lanes):
                total[lane] = total[lane] / work[other + j, lane] if j < i else math.sqrt(total[lane])
            for lane in range(lanes):
                work[row + j, lane] = total[lane]
        for lane in range(lanes):
            if table[lane, row + i] < 0:
                work[row + i, lane] = 1.0


@jit
def _substitute(work: Array, vectors: Array, lanes: int, backwards: bool, total: Array) -> None:
    """Solve with the leading block of each factor, or with its transpose."""
    size = len(vectors)
    for step in range(size):
        i = size - 1 - step if backwards else step
        for lane in range(lanes):
            total[lane] = vectors[i, lane]
        for done in range(step):
            j = size - 1 - done if backwards else done
            entry = _row_start(max(i, j)) + min(i, j)
            for lane in range(lanes):
                total[lane] -= work[entry, lane] * vectors[j, lane]
        for lane in range(lanes):
            vectors[i, lane] = total[lane] / work[_row_start(i) + i, lane]


@jit
def _krige(table: Array, covariances: Array, weights: Array, roots: Array) -> None:
    own, sets, given = weights.shape
    work, vectors = np.empty((table.shape[1], _PADDED_LANES)), np.empty((given, _PADDED_LANES))
    total = np.empty(_LANES)
    for start in range(0, sets, _LANES):
        lanes = min(_LANES, sets - start)
        _factorise(table[start : start + lanes], covariances, given + own, work, total)
        for k in range(own):
            row = _row_start(given + k)
            for j in range(given):
                for lane in range(lanes):
                    vectors[j, lane] = work[row + j, lane]
            _substitute(work, vectors, lanes, True, total)
            for lane in range(lanes):
                for j in range(given):
                    weights[k, start + lane, j] = vectors[j, lane]
                for j in range(k + 1):
                    roots[k, j, start + lane] = work[row + given + j, lane]


@jit
def _pull_back(table: Array, covariances: Array, entries: Array, excess: Array, reach: Array, out: Array) -> None:
    given, sets = reach.shape
    work, vectors = np.empty((table.shape[1], _PADDED_LANES)), np.empty((given, _PADDED_LANES))
    total, half = np.empty(_LANES), np.empty(given + 1)
    for start in range(0, sets, _LANES):
        lanes = min(_LANES, sets - start)
        _factorise(table[start : start + lanes], covariances, given + 1, work, total)
        for j in range(given):
            for lane in range(lanes):
                vectors[j, lane] = reach[j, start + lane]
        for way in range(2):
            _substitute(work, vectors, lanes, way == 1, total)
        for lane in range(lanes):
            u = entries[start + lane]
            for i in range(given + 1):
                half[i] = excess[start + lane] * u[i] / 2 + (vectors[i, lane] if i < given else 0.0)
                for j in range(i + 1):
                    pair = table[start + lane, _row_start(i) + j]
                    if pair >= 0:
                        out[pair] += u[i] * half[j] + (half[i] * u[j] if j < i else 0.0)


@jit
def _surprises(members: Array, values: Array, weights: Array, place: int, out: Array) -> None:
    given = weights.shape[1]
    for i in range(len(members)):
        own = members[i, place]
        for column in range(out.shape[1]):
            out[i, column] = values[own, column]
        for j in range(0, given, 2):  # an empty place has no weight
            first, second = members[i, j], members[i, j + 1]
            a, b = weights[i, j], weights[i, j + 1] if j + 1 < given else 0.0
            for column in range(out.shape[1]):
                out[i, column] -= a * values[first, column] + b * values[second, column]
