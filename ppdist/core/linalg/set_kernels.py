"""The compiled loops behind `vecchia`: Cholesky factors and triangular solves for many small sets of rows at once.

A set's lower triangle is packed row by row. A batch of sets is laid out as (packed entries, lanes), with one set in
each *lane*, and the innermost loops run across lanes. That vectorises matrices which are too small for BLAS.

`members` and `table` are the fields of `vecchia.Sets`, and `covariances` has a value for each of its pairs.
"""

import math

import numpy as np

from ppdist.core.jit import Array, jit

_LANES = 64  # sets in a batch: a round number that fills several vectors, and keeps the factors in cache
_PADDED_LANES = 72  # one cache line more; with a stride that is a power of two, entries would compete for cache lines


@jit
def number_pairs(members: Array, table: Array, scratch: Array, first: Array, second: Array) -> int:
    """Number the distinct pairs of rows that share a set, in the order of their later row, and return their count.

    This fills `table`, and the start of `first` and `second`. `scratch` is (3, rows), and must be full of -1.
    """
    last_slot = scratch[0]  # each row's last position in the flattened members
    last_partner = scratch[1]  # the latest row with which each row was paired
    last_pair = scratch[2]  # the number of that pair
    size = members.shape[1]
    previous_slot = np.empty(members.size, np.int64)  # links the positions of each row into a list
    count = 0
    for slot, row in enumerate(members.ravel()):
        if row >= 0:
            previous_slot[slot] = last_slot[row]
            last_slot[row] = slot
    for row in range(len(last_slot)):
        slot = last_slot[row]
        while slot >= 0:
            set_index = slot // size
            a = slot % size
            for b in range(size):
                other = members[set_index, b]
                if 0 <= other <= row:
                    if last_partner[other] != row:
                        last_partner[other] = row
                        last_pair[other] = count
                        first[count] = row
                        second[count] = other
                        count += 1
                    table[set_index, _row_start(max(a, b)) + min(a, b)] = last_pair[other]
            slot = previous_slot[slot]
    return count


@jit
def krige(table: Array, covariances: Array, weights: Array, roots: Array) -> None:
    """Fill the (targets, sets, given) kriging `weights` and the (targets, targets, sets) conditional `roots`.

    If a set's Cholesky factor has the blocks [[A, 0], [B, C]], the weights are B A⁻¹ and the root is C.
    """
    targets, sets, given = weights.shape
    factors = np.empty((table.shape[1], _PADDED_LANES))
    vectors = np.empty((given, _PADDED_LANES))
    total = np.empty(_LANES)
    for start in range(0, sets, _LANES):
        lanes = min(_LANES, sets - start)
        _factorise(table[start : start + lanes], covariances, given + targets, factors, total)
        for k in range(targets):
            row = _row_start(given + k)
            for j in range(given):
                for lane in range(lanes):
                    vectors[j, lane] = factors[row + j, lane]
            _substitute(factors, vectors, lanes, True, total)
            for lane in range(lanes):
                for j in range(given):
                    weights[k, start + lane, j] = vectors[j, lane]
                for j in range(k + 1):
                    roots[k, j, start + lane] = factors[row + given + j, lane]


@jit
def add_gradient(table: Array, covariances: Array, entries: Array, excess: Array, cross: Array, out: Array) -> None:
    """Add each set's matrix (excess u u' + u a' + a u') / 2 to `out`, at its pairs, each from both of its sides.

    u is the set's row of the (sets, size) `entries`. At the given rows, a is the inverse of their covariance times the
    set's column of the (given, sets) `cross`, and at the last row it is zero. See `Vecchia.pull_back`.
    """
    given, sets = cross.shape
    factors = np.empty((table.shape[1], _PADDED_LANES))
    vectors = np.empty((given, _PADDED_LANES))
    total = np.empty(_LANES)
    h = np.empty(given + 1)  # excess u / 2 + a, so that the matrix is (u h' + h u') / 2
    for start in range(0, sets, _LANES):
        lanes = min(_LANES, sets - start)
        _factorise(table[start : start + lanes], covariances, given + 1, factors, total)
        for j in range(given):
            for lane in range(lanes):
                vectors[j, lane] = cross[j, start + lane]
        for sweep in range(2):  # forwards, then backwards
            _substitute(factors, vectors, lanes, sweep == 1, total)
        for lane in range(lanes):
            u = entries[start + lane]
            for i in range(given + 1):
                h[i] = excess[start + lane] * u[i] / 2 + (vectors[i, lane] if i < given else 0.0)
                for j in range(i + 1):
                    pair = table[start + lane, _row_start(i) + j]
                    if pair >= 0:
                        out[pair] += u[i] * h[j] + (h[i] * u[j] if j < i else 0.0)


@jit
def innovations(members: Array, values: Array, weights: Array, position: int, out: Array) -> None:
    """Fill out[i] = values[members[i, position]] - Σ_j weights[i, j] values[members[i, j]], for rows of values."""
    given = weights.shape[1]
    for i in range(len(members)):
        target = members[i, position]
        for column in range(out.shape[1]):
            out[i, column] = values[target, column]
        for j in range(0, given, 2):  # an empty position reads the last row, but has no weight
            first, second = members[i, j], members[i, j + 1]
            a = weights[i, j]
            b = weights[i, j + 1] if j + 1 < given else 0.0
            for column in range(out.shape[1]):
                out[i, column] -= a * values[first, column] + b * values[second, column]


@jit
def _row_start(row: int) -> int:
    """Return the index at which a row begins in a packed lower triangle."""
    return row * (row + 1) // 2


@jit
def _factorise(table: Array, covariances: Array, size: int, factors: Array, total: Array) -> None:
    """Fill the lanes of `factors` with the Cholesky factors of these sets, row by row. `total` is scratch space.

    An empty position in a set acts as a variable of variance 1 that is independent of the rest.
    """
    lanes = len(table)
    for lane in range(lanes):
        for entry in range(table.shape[1]):
            pair = table[lane, entry]
            factors[entry, lane] = covariances[np.uint32(pair)] if pair >= 0 else 0.0
    for i in range(size):
        row = _row_start(i)
        for j in range(i + 1):
            other = _row_start(j)
            for lane in range(lanes):
                total[lane] = factors[row + j, lane]
            for k in range(0, j - 1, 2):  # two terms of the inner product at a time
                a, b = row + k, other + k
                c, d = row + k + 1, other + k + 1
                for lane in range(lanes):
                    total[lane] -= factors[a, lane] * factors[b, lane] + factors[c, lane] * factors[d, lane]
            for lane in range(lanes if j % 2 else 0):  # the last term, if their number is odd
                total[lane] -= factors[row + j - 1, lane] * factors[other + j - 1, lane]
            for lane in range(lanes):
                total[lane] = total[lane] / factors[other + j, lane] if j < i else math.sqrt(total[lane])
            for lane in range(lanes):
                factors[row + j, lane] = total[lane]
        for lane in range(lanes):
            if table[lane, row + i] < 0:
                factors[row + i, lane] = 1.0


@jit
def _substitute(factors: Array, vectors: Array, lanes: int, backwards: bool, total: Array) -> None:
    """Overwrite each lane of `vectors` with A⁻¹ times it, or A⁻ᵀ if `backwards`, for its factor's leading block A."""
    size = len(vectors)
    for step in range(size):
        i = size - 1 - step if backwards else step
        for lane in range(lanes):
            total[lane] = vectors[i, lane]
        for solved in range(step):
            j = size - 1 - solved if backwards else solved
            entry = _row_start(max(i, j)) + min(i, j)
            for lane in range(lanes):
                total[lane] -= factors[entry, lane] * vectors[j, lane]
        for lane in range(lanes):
            vectors[i, lane] = total[lane] / factors[_row_start(i) + i, lane]
