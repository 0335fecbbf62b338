"""The second shortcut: interpolation over space, which evaluates the field at few of a raster's pixels.

The field is smooth except at the knots. Over a square of pixels with no knot in or beside it, a polynomial through
8 × 8 nodes reproduces it. A square that holds a knot is quartered, and so is one for the fields that fail its check.
The smallest ones are evaluated pixel by pixel. Squares are anchored to the raster and judged whole, so tiling
changes no decision.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import KDTree

from ppdist.core.functions import chebyshev
from ppdist.core.jit import Array
from ppdist.prediction.kriging.direct import Field, Yardstick, discrepancy

LARGEST, _SMALLEST = 128, 16
_BATCH_VALUES = 256_000  # pixels × draws expanded at a time, to stay in the processor's cache
_ORDER = chebyshev.ORDER

Locate = Callable[[Array, Array], Array]  # rows and columns, possibly fractional, to (axes, n) sites


@dataclass(frozen=True)
class Stencil:
    """Where a square of one size is sampled, and how the samples spread over it."""

    rows: Array  # of the nodes, column by column, and then of the checks
    columns: Array
    weights: Array  # (size, order)
    check_weights: Array  # (checks, order²)


@functools.cache
def stencil_of(size: int) -> Stencil:
    nodes = chebyshev.nodes(0, size - 1, _ORDER)
    # The error peaks on the border, nearest to the knot outside, and midway between nodes.
    edge = (size - 1) * np.array([0, 0.25, 0.5, 0.75])
    low, high = np.zeros(4), np.full(4, size - 1)
    rows, columns = np.concatenate([low, edge, high, high - edge]), np.concatenate([edge, high, high - edge, low])
    down, across = chebyshev.lagrange_weights(nodes, rows), chebyshev.lagrange_weights(nodes, columns)
    return Stencil(
        np.concatenate([np.tile(nodes, _ORDER), rows]),
        np.concatenate([np.repeat(nodes, _ORDER), columns]),
        chebyshev.lagrange_weights(nodes, np.arange(size)),
        (across[:, :, None] * down[:, None, :]).reshape(len(rows), -1),
    )


@dataclass(frozen=True)
class _Square:
    row: int
    column: int
    size: int
    # Each field that has passed, here or in a square around this one: where, and its values at the nodes there.
    passed: dict[int, tuple["_Square", Array]] = field(default_factory=dict)
    units: Array | None = None  # (fields, 1): the least that the yardstick gave, when all fields were last sampled

    def quarters(self) -> list["_Square"]:
        half = self.size // 2
        return [
            replace(self, row=self.row + i, column=self.column + j, size=half) for i in (0, half) for j in (0, half)
        ]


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
            _Square(row, column, LARGEST)
            for row in range(top - top % LARGEST, top + index.shape[0], LARGEST)
            for column in range(left - left % LARGEST, left + index.shape[1], LARGEST)
        ]
        while squares:
            square = squares.pop()
            starts = square.row - top, square.column - left
            down, across = (slice(max(start, 0), max(start + square.size, 0)) for start in starts)
            members = index[down, across][index[down, across] >= 0]
            if not len(members):
                continue
            square = self._sampled(square, locate)
            if len(square.passed) < len(self.fields) and square.size > _SMALLEST:
                squares += square.quarters()
            elif square.passed:
                yield from self._expand(square, members, rows[members], columns[members], locate)
            else:
                yield members, None

    def _sampled(self, square: _Square, locate: Locate) -> _Square:
        """With those further fields whose polynomials through its nodes pass the check."""
        stencil = stencil_of(square.size)
        sites = locate(square.row + stencil.rows, square.column + stencil.columns)
        if not np.isfinite(sites).all():
            return square
        centre = (places := sites[: self.knots.m]).mean(axis=1)
        # A knot's cusp could hide between the samples, so its square is never trusted.
        if self.knots.query(centre)[0] <= 1.1 * np.linalg.norm(places.T - centre, axis=1).max():
            return square
        wanted, passed = [k for k in range(len(self.fields)) if k not in square.passed], dict(square.passed)
        at_nodes, at_checks = np.split(np.stack([self.fields[k](sites) for k in wanted], axis=1), [_ORDER**2], axis=2)
        units = square.units if passed and square.units is not None else self.yardstick(at_checks)
        found = stencil.check_weights.astype(at_nodes.dtype) @ at_nodes
        for i, k in enumerate(wanted):
            if discrepancy(found[:, i], at_checks[:, i], units[k]) <= self.tolerance:
                passed[k] = square, np.ascontiguousarray(at_nodes[:, i]).reshape(2, _ORDER, _ORDER, -1)
        return replace(square, passed=passed, units=units.min(axis=1, keepdims=True))

    def _expand(
        self, square: _Square, members: Array, rows: Array, columns: Array, locate: Locate
    ) -> Iterator[tuple[Array, Array]]:
        """Yields (2, processes, pixels, draws)."""
        count, (_, first) = len(self.fields), next(iter(square.passed.values()))
        rough = {k: self.fields[k](locate(rows, columns)) for k in range(count) if k not in square.passed}
        batch = max(_BATCH_VALUES // first.shape[-1] // min(count, 4), 1)
        for start in range(0, len(members), batch):
            part = slice(start, start + batch)
            out = np.empty((2, count, len(members[part]), first.shape[-1]), first.dtype)
            for k, (around, values) in square.passed.items():
                weights = stencil_of(around.size).weights.astype(values.dtype)
                down, across = rows[part] - around.row, columns[part] - around.column
                for layer in range(2):
                    chebyshev.expand(values[layer], weights, down, across, out[layer, k])
            for k, values in rough.items():
                out[:, k] = values[:, part]
            yield members[part], out
