"""The second shortcut: interpolation over space, which evaluates the field at few of a raster's pixels.

The field is smooth except at the knots. Over a square of pixels with no knot in or beside it, a polynomial through
8 × 8 nodes reproduces it. A square that holds a knot or fails its check is quartered, and the smallest ones are
evaluated pixel by pixel. Squares are anchored to the raster and judged whole, so tiling changes no decision.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ppdist.core import chebyshev
from ppdist.core.jit import Array
from ppdist.prediction.direct import Field, Yardstick, discrepancy

LARGEST, _SMALLEST = 128, 16
_BATCH_VALUES = 128_000  # pixels × draws expanded at a time, to stay in the processor's cache
_ORDER = chebyshev.ORDER

Locate = Callable[[Array, Array], Array]  # rows and columns, possibly fractional, to (axes, n) sites


@dataclass(frozen=True)
class _Stencil:
    """Where a square of one size is sampled, and how the samples spread over it."""

    rows: Array  # of the nodes, column by column, and then of the checks
    columns: Array
    weights: Array  # (size, order)
    check_weights: Array  # (checks, order²)


@functools.cache
def _stencil(size: int) -> _Stencil:
    nodes = chebyshev.nodes(0, size - 1, _ORDER)
    # The error peaks on the border, nearest to the knot outside, and midway between nodes.
    edge = (size - 1) * np.array([0, 0.25, 0.5, 0.75])
    low, high = np.zeros(4), np.full(4, size - 1)
    rows, columns = np.concatenate([low, edge, high, high - edge]), np.concatenate([edge, high, high - edge, low])
    down, across = chebyshev.lagrange_weights(nodes, rows), chebyshev.lagrange_weights(nodes, columns)
    return _Stencil(
        np.concatenate([np.tile(nodes, _ORDER), rows]),
        np.concatenate([np.repeat(nodes, _ORDER), columns]),
        chebyshev.lagrange_weights(nodes, np.arange(size)),
        (across[:, :, None] * down[:, None, :]).reshape(len(rows), -1),
    )


@dataclass(frozen=True)
class Patches:
    fields: Sequence[Field]  # one for each process
    yardstick: Yardstick
    knots: KDTree
    tolerance: float

    def cover(self, rows: Array, columns: Array, locate: Locate) -> Iterator[tuple[Array, Array | None]]:
        """Split pixels into groups. Yields each group's indices with the fields there, or None if it is too rough."""
        top, left = rows.min(), columns.min()
        index = np.full((rows.max() + 1 - top, columns.max() + 1 - left), -1)
        index[rows - top, columns - left] = np.arange(len(rows))
        squares = [
            (row, column, LARGEST)
            for row in range(top - top % LARGEST, top + index.shape[0], LARGEST)
            for column in range(left - left % LARGEST, left + index.shape[1], LARGEST)
        ]
        while squares:
            row, column, size = squares.pop()
            down, across = (slice(max(start, 0), max(start + size, 0)) for start in (row - top, column - left))
            members = index[down, across][index[down, across] >= 0]
            if not len(members):
                continue
            if (values := self._sample(row, column, size, locate)) is not None:
                yield from _expand(values, size, members, rows[members] - row, columns[members] - column)
            elif size > _SMALLEST:
                half = size // 2
                squares += [(row + i, column + j, half) for i in (0, half) for j in (0, half)]
            else:
                yield members, None

    def _sample(self, row: int, column: int, size: int, locate: Locate) -> Array | None:
        """The fields at a square's nodes, if the polynomials through them pass the check."""
        stencil = _stencil(size)
        sites = locate(row + stencil.rows, column + stencil.columns)
        if not np.isfinite(sites).all():
            return None
        centre = (places := sites[: self.knots.m]).mean(axis=1)
        # A knot's cusp could hide between the samples, so its square is never trusted.
        if self.knots.query(centre)[0] <= 1.1 * np.linalg.norm(places.T - centre, axis=1).max():
            return None
        at_nodes, at_checks = np.split(np.stack([field(sites) for field in self.fields], axis=1), [_ORDER**2], axis=2)
        found = stencil.check_weights.astype(at_nodes.dtype) @ at_nodes
        if not discrepancy(found, at_checks, self.yardstick(at_checks)) <= self.tolerance:
            return None
        return np.ascontiguousarray(at_nodes).reshape(2, len(self.fields), _ORDER, _ORDER, -1)


def _expand(values: Array, size: int, members: Array, rows: Array, columns: Array) -> Iterator[tuple[Array, Array]]:
    """Yields (2, processes, pixels, draws)."""
    weights, layers, draws = _stencil(size).weights.astype(values.dtype), values.shape[:2], values.shape[-1]
    batch = max(_BATCH_VALUES // draws // min(layers[1], 4), 1)
    for start in range(0, len(members), batch):
        part = slice(start, start + batch)
        out = np.empty((*layers, len(members[part]), draws), values.dtype)
        for layer in np.ndindex(layers):
            chebyshev.expand(values[layer], weights, rows[part], columns[part], out[layer])
        yield members[part], out
