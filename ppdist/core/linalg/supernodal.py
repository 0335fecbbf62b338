"""The numbers of a sparse factorisation L D L', and of its inverse, by dense products (Ng and Peyton 1993).

A *supernode* is a run of columns of L that have the same rows below the run. Nearly all the work of a spatial problem
is in a few wide ones, which BLAS does many times faster than a loop over single columns.

All functions take the pattern of L: `below` lists the rows below the diagonal column by column, `starts` says where
each column begins in it, and `supernodes` gives each column the number of its supernode. A matrix on that pattern is
one array of *entries*, which holds those below the diagonal and then those on it.
"""

import numpy as np

from ppdist.core.jit import Array, jit

_WIDEST = 48  # a wider supernode is cut, because the work within one is not done by BLAS. A round number.


def find_supernodes(starts: Array, below: Array) -> Array:
    """Number the supernodes from zero, and return each column's."""
    counts = np.diff(starts)
    columns = np.arange(len(counts))
    first_below = np.append(below, 0)[starts[:-1]]
    joins_next = (counts[:-1] == counts[1:] + 1) & (first_below[:-1] == columns[1:])
    run_starts = np.maximum.accumulate(np.where(np.append(False, joins_next), 0, columns))
    return np.asarray(np.cumsum((columns - run_starts) % _WIDEST == 0) - 1)


@jit
def factorise(starts: Array, below: Array, supernodes: Array, entries: Array) -> None:
    """Overwrite a matrix with L below its diagonal, and with the pivots D on it."""
    pivots = entries[len(below) :]
    stop = 0
    while stop < len(pivots):
        first = stop
        while stop < len(pivots) and supernodes[stop] == supernodes[first]:
            stop += 1
        width = stop - first
        rows = below[starts[stop - 1] : starts[stop]]
        scaled = np.empty((width, len(rows)))  # (L D^½)' at those rows
        for j in range(first, stop):
            column = entries[starts[j] : starts[j + 1]]
            for later in range(j + 1, stop):
                share = column[later - j - 1] / pivots[j]
                pivots[later] -= share * column[later - j - 1]
                _subtract_multiple(entries[starts[later] : starts[later + 1]], share, column[later - j :])
            reciprocal = 1 / pivots[j]
            root = np.sqrt(reciprocal)
            for a in range(len(rows)):
                scaled[j - first, a] = root * column[stop - j - 1 + a]
            for a in range(len(column)):
                column[a] *= reciprocal
        if len(rows):
            _exchange(starts, below, supernodes, rows, entries, scaled.T @ scaled, True)


@jit
def invert(starts: Array, below: Array, supernodes: Array, lower: Array, out: Array) -> None:
    """Fill `out` with the inverse Z on the pattern of L, by the recursion of Takahashi, Fagan and Chen (1973).

    `lower` holds L below its diagonal, and `out` must come with 1 / D on its diagonal. From the last supernode back,
    with S its columns, R the rows below them, and Y = L[R, S] L[S, S]⁻¹:

        Z[R, S] = -Z[R, R] Y        Z[S, S] = L[S, S]⁻ᵀ D[S]⁻¹ L[S, S]⁻¹ - Y' Z[R, S]
    """
    diagonal = out[len(below) :]
    first = len(diagonal)
    while first > 0:
        stop = first
        while first > 0 and supernodes[first - 1] == supernodes[stop - 1]:
            first -= 1
        width = stop - first
        rows = below[starts[stop - 1] : starts[stop]]

        # Back substitution turns [I, L[R, S]'] into [L[S, S]⁻ᵀ, Y'].
        solved = np.zeros((width, width + len(rows)))
        for j in range(width - 1, -1, -1):
            column = lower[starts[first + j] : starts[first + j + 1]]
            solved[j, j] = 1.0
            for a in range(len(rows)):
                solved[j, width + a] = column[width - j - 1 + a]
            for later in range(j + 1, width):
                _subtract_multiple(solved[j], column[later - j - 1], solved[later])

        weighted = np.empty(solved.shape)  # [L[S, S]⁻ᵀ D[S]⁻¹, Y' Z[R, R]]
        if len(rows):
            among_rows = np.empty((len(rows), len(rows)))
            _exchange(starts, below, supernodes, rows, out, among_rows, False)
            product = np.ascontiguousarray(solved[:, width:]) @ among_rows
            for j in range(width):
                for a in range(len(rows)):
                    weighted[j, width + a] = product[j, a]
        for j in range(width):
            for k in range(width):
                weighted[j, k] = solved[j, k] * diagonal[first + k]
        within = weighted @ solved.T
        for j in range(width):
            diagonal[first + j] = within[j, j]
            column = out[starts[first + j] : starts[first + j + 1]]
            for k in range(j + 1, width + len(rows)):
                column[k - j - 1] = within[j, k] if k < width else -weighted[j, k]


@jit
def _subtract_multiple(target: Array, factor: float, source: Array) -> None:
    for i in range(len(target)):
        target[i] -= factor * source[i]


@jit
def _exchange(
    starts: Array, below: Array, supernodes: Array, rows: Array, entries: Array, dense: Array, subtract: bool
) -> None:
    """Subtract the symmetric matrix `dense` from the `entries` among these `rows`, or else fill it from them."""
    from_end = np.empty(len(rows), np.int64)  # a row is equally far from the end of every column of one supernode
    for a in range(len(rows)):
        column = rows[a]
        end = starts[column + 1]
        if a == 0 or supernodes[column] != supernodes[rows[a - 1]]:
            entry = end - 1
            for b in range(len(rows) - 1, a, -1):
                while below[entry] > rows[b]:
                    entry -= 1
                from_end[b] = entry - end
        if subtract:
            entries[len(below) + column] -= dense[a, a]
            for b in range(a + 1, len(rows)):
                entries[np.uint64(end + from_end[b])] -= dense[a, np.uint64(b)]
        else:
            dense[a, a] = entries[len(below) + column]
            for b in range(a + 1, len(rows)):
                dense[a, np.uint64(b)] = dense[np.uint64(b), a] = entries[np.uint64(end + from_end[b])]
