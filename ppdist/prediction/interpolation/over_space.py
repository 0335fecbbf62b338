"""The second shortcut: interpolation over space, which evaluates the fields at few of a raster's pixels.

A field is smooth except at the knots. Over a square of pixels with no knot in or beside it, a polynomial through
8 × 8 Chebyshev nodes reproduces it. A square that holds a knot is quartered, and so is one for the fields that fail its
check. The smallest ones are evaluated pixel by pixel, or at a `skeleton` of their pixels if the fields are costly.
Squares are anchored to the raster and judged whole, so tiling changes no decision.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from scipy.spatial import KDTree

from ppdist.core.functions import chebyshev
from ppdist.core.jit import Array
from ppdist.prediction.interpolation import skeleton
from ppdist.prediction.interpolation.accuracy import ErrorUnits, discrepancy
from ppdist.prediction.kriging.direct import Blocks, Field
from ppdist.prediction.sites import Locate, Pixels

LARGEST_SQUARE = 128  # the side of the largest square, in pixels. Its 80 samples are already under 1% of its pixels.
_SMALLEST = 16  # a square of half this side would have fewer pixels than samples
# A knot is beside a square if it is within this many half diagonals of its centre. The tenth is a round margin.
KNOT_MARGIN = 1.1
_BATCH_VALUES = 256_000  # pixels × draws expanded at a time: 1 MB of float32, to stay in the processor's cache
_ORDER = chebyshev.ORDER
NODE_COUNT = _ORDER**2

# Groups of pixels: the indices of each, and its (2, processes, pixels, draws) fields, or None if they are too rough.
Cover = Iterator[tuple[Array, Array | None]]


class RasterInterpolator(Protocol):
    def cover(self, pixels: Pixels) -> Cover:
        """Split the pixels into groups, and interpolate the fields over each where that is accurate enough."""


@dataclass(frozen=True)
class Stencil:
    """Where a square of one size is sampled, and how the samples spread over it."""

    rows: Array  # within the square: those of the nodes, column by column, and then those of the checks
    columns: Array
    weights: Array  # (size, order): from the nodes along one side to its pixels
    check_weights: Array  # (checks, order²): from all nodes to the checks


@functools.cache
def stencil_of(size: int) -> Stencil:
    nodes = chebyshev.nodes(0, size - 1, _ORDER)
    # The checks go round the border. The error peaks there, nearest to a knot outside, and midway between nodes.
    along = (size - 1) * np.array([0, 0.25, 0.5, 0.75])
    first = np.zeros(4)
    last = np.full(4, size - 1)
    check_rows = np.concatenate([first, along, last, last - along])
    check_columns = np.concatenate([along, last, last - along, first])
    down = chebyshev.lagrange_weights(nodes, check_rows)
    across = chebyshev.lagrange_weights(nodes, check_columns)
    return Stencil(
        rows=np.concatenate([np.tile(nodes, _ORDER), check_rows]),
        columns=np.concatenate([np.repeat(nodes, _ORDER), check_columns]),
        weights=chebyshev.lagrange_weights(nodes, np.arange(size)),
        check_weights=(across[:, :, None] * down[:, None, :]).reshape(len(check_rows), -1),
    )


@dataclass(frozen=True)
class _Square:
    row: int  # of its first pixel
    column: int
    size: int
    # By its number, each field that has passed its check in this square or in one around it. It comes with that square,
    # and with its (2, order, order, draws) values at the nodes there.
    passed: dict[int, tuple["_Square", Array]] = field(default_factory=dict)
    units: Array | None = None  # (fields, 1): the least units of error, from when all fields were last sampled

    def quarters(self) -> list["_Square"]:
        half = self.size // 2
        return [
            replace(self, row=self.row + down, column=self.column + across, size=half)
            for down in (0, half)
            for across in (0, half)
        ]


class _PixelIndex:
    """Finds which of a set of pixels lie in a square."""

    def __init__(self, pixels: Pixels) -> None:
        self._top = pixels.rows.min()
        self._left = pixels.columns.min()
        self._indices = np.full((pixels.rows.max() + 1 - self._top, pixels.columns.max() + 1 - self._left), -1)
        self._indices[pixels.rows - self._top, pixels.columns - self._left] = np.arange(len(pixels))

    def largest_squares(self) -> list[_Square]:
        """The squares of the largest size that cover the pixels' bounding box."""
        height, width = self._indices.shape
        return [
            _Square(row, column, LARGEST_SQUARE)
            for row in range(self._top - self._top % LARGEST_SQUARE, self._top + height, LARGEST_SQUARE)
            for column in range(self._left - self._left % LARGEST_SQUARE, self._left + width, LARGEST_SQUARE)
        ]

    def within(self, square: _Square) -> Array:
        starts = square.row - self._top, square.column - self._left
        down, across = (slice(max(start, 0), max(start + square.size, 0)) for start in starts)
        indices = self._indices[down, across]
        return indices[indices >= 0]


@dataclass(frozen=True)
class Patches:
    """The `RasterInterpolator` for knots that are the same in all draws: a quadtree of polynomials."""

    fields: Sequence[Field]  # one for each process
    units: ErrorUnits
    knots: KDTree
    tolerance: float
    skeletons: skeleton.SkeletonFinder | None = None

    def cover(self, pixels: Pixels) -> Cover:
        index = _PixelIndex(pixels)
        squares = index.largest_squares()
        while squares:
            square = squares.pop()
            members = index.within(square)
            if not len(members):
                continue
            square = self._checked(square, pixels.locate)
            is_rough = len(square.passed) < len(self.fields)
            found = self._skeleton(square, pixels.locate) if is_rough and square.size == skeleton.SIDE else None
            if found is not None:
                yield from self._spread(found, square, members, pixels[members])
            elif is_rough and square.size > _SMALLEST:
                squares += square.quarters()
            elif square.passed:
                yield from self._expand(square, members, pixels[members])
            else:
                yield members, None

    def _checked(self, square: _Square, locate: Locate) -> _Square:
        """Sample the fields that have not passed yet, and add those whose polynomials pass in this square."""
        stencil = stencil_of(square.size)
        points = locate(square.row + stencil.rows, square.column + stencil.columns)
        if not np.isfinite(points).all() or self._has_knot(points):
            return square
        pending = [k for k in range(len(self.fields)) if k not in square.passed]
        samples = np.stack([self.fields[k](points) for k in pending], axis=1)
        at_nodes, at_checks = np.split(samples, [NODE_COUNT], axis=2)
        units = square.units if square.passed and square.units is not None else self.units(at_checks)
        interpolated = stencil.check_weights.astype(at_nodes.dtype) @ at_nodes
        passed = dict(square.passed)
        for i, k in enumerate(pending):
            if discrepancy(interpolated[:, i], at_checks[:, i], units[k]) <= self.tolerance:
                passed[k] = square, np.ascontiguousarray(at_nodes[:, i]).reshape(2, _ORDER, _ORDER, -1)
        return replace(square, passed=passed, units=units.min(axis=1, keepdims=True))

    def _skeleton(self, square: _Square, locate: Locate) -> skeleton.Skeleton | None:
        if self.skeletons is None:
            return None
        down, across = np.divmod(np.arange(square.size**2), square.size)
        points = locate(square.row + down, square.column + across)
        return self.skeletons(points, self.fields, self.units) if np.isfinite(points).all() else None

    def _spread(self, found: skeleton.Skeleton, square: _Square, members: Array, pixels: Pixels) -> Blocks:
        """Yield the fields at a square's pixels in batches, from their values at its skeleton."""
        numbers = (pixels.rows - square.row) * square.size + pixels.columns - square.column
        batch = self._batch_size(draw_count=found.values.shape[-1])
        for start in range(0, len(members), batch):
            yield members[start : start + batch], found.fields_at(numbers[start : start + batch])

    def _batch_size(self, draw_count: int) -> int:
        return max(_BATCH_VALUES // draw_count // min(len(self.fields), 4), 1)

    def _has_knot(self, points: Array) -> bool:
        """Whether a knot is in or beside the square with these stencil points. Its cusp could hide between them."""
        places = points[: self.knots.m]
        centre = places.mean(axis=1)
        radius = np.linalg.norm(places.T - centre, axis=1).max()
        return bool(self.knots.query(centre)[0] <= KNOT_MARGIN * radius)

    def _expand(self, square: _Square, members: Array, pixels: Pixels) -> Blocks:
        """Yield the fields at a square's pixels in batches. Those that have not passed are evaluated at every pixel."""
        count = len(self.fields)
        _, any_nodes = next(iter(square.passed.values()))
        draw_count = any_nodes.shape[-1]
        rough = {k: self.fields[k](pixels.coordinates) for k in range(count) if k not in square.passed}
        batch = self._batch_size(draw_count)
        for start in range(0, len(members), batch):
            part = slice(start, start + batch)
            fields = np.empty((2, count, len(members[part]), draw_count), any_nodes.dtype)
            for k, (around, at_nodes) in square.passed.items():
                weights = stencil_of(around.size).weights.astype(at_nodes.dtype)
                down = pixels.rows[part] - around.row
                across = pixels.columns[part] - around.column
                for moment in range(2):
                    chebyshev.expand(at_nodes[moment], weights, down, across, fields[moment, k])
            for k, values in rough.items():
                fields[:, k] = values[:, part]
            yield members[part], fields
