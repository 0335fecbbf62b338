"""Interpolation of the moment fields over a raster, from a lattice of pixels that is as fine as each place needs.

A square of pixels is covered by the polynomial through 5 × 5 nodes. It is quartered until the differences between its
nodes promise an error within the tolerance, and below 8 × 8 every pixel is evaluated. The fields are smooth except for
cusps at the knots and plots, so the lattice is fine only there. Squares are anchored to the raster and judged by their
own nodes, so tiling changes no decision.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ppdist.core.functions import quartic
from ppdist.core.jit import Array
from ppdist.prediction.integration.fields import MomentFields, Tolerance
from ppdist.prediction.sites import Locate, Pixels

LARGEST_BLOCK = 512  # the side of the pixels that are covered at a time. Each step costs as much for few squares.
_SMALLEST_BLOCK = 32
_BLOCK_VALUES = 16_000_000  # fields × pixels, if every pixel of a block were a node: 64 MB
# The largest error in a square, as a share of the largest fourth difference between its nodes, or of the third where a
# cusp is near. They were found by trial, on cusps at all positions in and around a square.
_SMOOTH_ERROR = 0.3
_CUSP_ERROR = 0.7
_NEAR = 1.25  # a cusp is near a square if it is within this many half diagonals of the centre; a round margin
_MOST_CUSPS = 25  # near one square. More than it has nodes would make the fields rough between those.
# A block with more cusps around it is refined one part after another. Both are round numbers.
_CROWDED = 300
_CROWDED_PART = 128
_OFFSETS = np.arange(quartic.NODES)


@dataclass(frozen=True)
class Covering:
    """The fields over one block of pixels."""

    top: int
    left: int
    values: Array  # (nodes, fields)
    numbers: Array  # of the node at each row and column of the block, where there is one
    sides: Array  # as `quartic.expand` takes them

    def at(self, rows: Array, columns: Array) -> Array:
        """The (fields, pixels) values at some of the pixels that were covered."""
        weights = quartic.weights(self.values.dtype)
        return quartic.expand(self.values, self.numbers, self.sides, weights, rows - self.top, columns - self.left)


class Lattice:
    """Covers pixels with the fields, to within a tolerance."""

    def __init__(self, fields: MomentFields, tolerance: Tolerance) -> None:
        self._fields = fields
        self._tolerance = tolerance
        conditionals = fields.conditionals
        self._cusps = KDTree(conditionals.anchors.T)
        # Knots that move leave a small cusp everywhere.
        self._is_always_near = conditionals.model.variation.moves_knots
        self._scale = conditionals.shortest_scale
        self.block_side = LARGEST_BLOCK
        while self.block_side > _SMALLEST_BLOCK and self.block_side**2 * fields.size > _BLOCK_VALUES:
            self.block_side //= 2

    def cover(self, pixels: Pixels) -> Covering:
        """Cover pixels that all lie in one block."""
        side = self.block_side
        nodes = _Nodes(
            self._fields, pixels.locate, pixels.rows[0] // side * side, pixels.columns[0] // side * side, side
        )
        wanted = np.zeros((side, side), bool)
        wanted.ravel()[(pixels.rows - nodes.top) * side + (pixels.columns - nodes.left)] = True
        sides = np.zeros((side // quartic.SMALLEST,) * 2, np.int16)
        part_side = min(side, _CROWDED_PART) if self._is_crowded(nodes) else side
        is_open = _any_in_squares(wanted, quartic.SMALLEST)
        sizes = list(_sizes(min(side, quartic.LARGEST)))
        self._refine(nodes, sides, is_open, [size for size in sizes if size > part_side])
        for top, left in itertools.product(range(0, side, part_side), repeat=2):
            part = np.zeros_like(is_open)
            cells = tuple(slice(at // quartic.SMALLEST, (at + part_side) // quartic.SMALLEST) for at in (top, left))
            part[cells] = is_open[cells]
            self._refine(nodes, sides, part, [size for size in sizes if size <= part_side])
            if part.any():
                rough = wanted & part.repeat(quartic.SMALLEST, axis=0).repeat(quartic.SMALLEST, axis=1)
                nodes.evaluate(*np.nonzero(rough))
        return Covering(nodes.top, nodes.left, np.ascontiguousarray(nodes.values.T), nodes.numbers, sides)

    def _is_crowded(self, nodes: "_Nodes") -> bool:
        """Whether a block has so many cusps that the factorisations of all its patches might not be kept at once."""
        marks = np.arange(3) * self.block_side // 2
        _, counts, _ = self._cusps_around(nodes.locate(marks.repeat(3), np.tile(marks, 3)))
        return bool(counts[0] > _CROWDED)

    def _refine(self, nodes: "_Nodes", sides: Array, is_open: Array, sizes: list[int]) -> None:
        """Try squares of these sizes in turn. Each that passes enters `sides`, and its cells are open no longer."""
        for size in sizes:
            cells = size // quartic.SMALLEST
            is_candidate = _any_in_squares(is_open, cells)
            rows, columns = np.nonzero(is_candidate)
            if not len(rows):
                return
            is_candidate[rows, columns] = self._passes(nodes, rows * size, columns * size, size)
            has_passed = is_candidate.repeat(cells, axis=0).repeat(cells, axis=1)
            sides[has_passed] = size
            is_open &= ~has_passed

    def _passes(self, nodes: "_Nodes", tops: Array, lefts: Array, size: int) -> Array:
        """Flag those of the squares with these first rows and columns that their polynomials cover well enough."""
        spacing = size // (quartic.NODES - 1)
        rows, columns = np.broadcast_arrays(
            tops[:, None, None] + spacing * _OFFSETS[:, None], lefts[:, None, None] + spacing * _OFFSETS
        )
        is_near, can_hide = self._cusps_near(nodes.locate(rows[:, ::2, ::2].ravel(), columns[:, ::2, ::2].ravel()))
        passes = ~can_hide
        if passes.any():
            statistics = nodes.statistics(nodes.evaluate(rows[passes], columns[passes]))
            largest_sds = np.sqrt(statistics[1].max(axis=(0, 2, 3)))
            passes[passes] = _errors(statistics, is_near[passes]) <= self._tolerance(largest_sds)
        return passes

    def _cusps_near(self, points: Array) -> tuple[Array, Array]:
        """Flag the squares that have a cusp near, and those whose nodes could miss one, from 3 × 3 points of each."""
        places, counts, radii = self._cusps_around(points)
        is_near = (counts > 0) | self._is_always_near
        spacings = radii * 2**0.5 / (quartic.NODES - 1)
        can_hide = (counts > _MOST_CUSPS) | (is_near & (spacings > self._scale))
        # The step from one patch of plots to the next is judged as a cusp, because fourth differences can miss it.
        is_near[~is_near] = self._fields.conditionals.are_blended(places[:, ~is_near])
        return is_near, can_hide

    def _cusps_around(self, points: Array) -> tuple[Array, Array, Array]:
        """From 3 × 3 points of each square: their (axes, squares, 9) places, the cusps near each, and its radius."""
        places = np.nan_to_num(points[: self._cusps.m].reshape(self._cusps.m, -1, 9), posinf=0, neginf=0)
        centres = places[..., 4]
        radii = np.linalg.norm(places - centres[..., None], axis=0).max(axis=1)
        return places, self._cusps.query_ball_point(centres.T, _NEAR * radii, return_length=True), radii


class _Nodes:
    """The pixels of one block at which the fields have been evaluated. Rows and columns count from its corner."""

    def __init__(self, fields: MomentFields, locate: Locate, top: int, left: int, side: int) -> None:
        self._fields = fields
        self._locate = locate
        self.top = int(top)
        self.left = int(left)
        self.numbers = np.full((side + 1, side + 1), -1, np.int32)
        self._values = np.empty((fields.size, (side + 1) ** 2), np.float32)  # of which only the start is ever touched
        self._count = 0

    def locate(self, rows: Array, columns: Array) -> Array:
        return self._locate(rows + self.top, columns + self.left)

    def evaluate(self, rows: Array, columns: Array) -> Array:
        """Make these pixels nodes, if they are none yet, and return their numbers. Off the Earth, fields are NaN."""
        positions = rows * len(self.numbers) + columns
        numbers = self.numbers.reshape(-1)
        new = np.unique(positions[numbers[positions] < 0])
        if len(new):
            points = self.locate(*np.divmod(new, len(self.numbers)))
            is_place = np.isfinite(points).all(axis=0)
            values = np.full((self._fields.size, len(new)), np.nan, np.float32)
            values[:, is_place] = self._fields(points.compress(is_place, axis=1), np.float32)
            numbers[new] = self._count + np.arange(len(new))
            self._values[:, self._count : self._count + len(new)] = values
            self._count += len(new)
        return np.asarray(numbers[positions])

    @property
    def values(self) -> Array:
        """The (fields, nodes) values."""
        return self._values[:, : self._count]

    def statistics(self, numbers: Array) -> Array:
        """The (2, statistics, ...) means and variances at these nodes."""
        distinct, positions = np.unique(numbers, return_inverse=True)
        return self._fields.statistics(self._values.take(distinct, axis=1))[..., positions.reshape(numbers.shape)]


def _sizes(largest: int) -> Iterator[int]:
    size = largest
    while size >= quartic.SMALLEST:
        yield size
        size //= 2


def _any_in_squares(flags: Array, side: int) -> Array:
    by_rows = np.asarray(flags.reshape(-1, side, len(flags)).any(axis=1))
    return np.asarray(by_rows.reshape(len(by_rows), -1, side).any(axis=2))


def _errors(statistics: Array, is_near: Array) -> Array:
    """Estimate each square's largest error within ±2 SDs of the mean, from (2, statistics, squares, 5, 5) values."""
    both_ways = np.stack([statistics, statistics.swapaxes(-1, -2)], axis=-3)
    third = np.diff(both_ways, 3)
    smooth = _SMOOTH_ERROR * np.abs(np.diff(third)).max(axis=(-1, -2, -3))
    mean_error, variance_error = np.where(is_near, _CUSP_ERROR * np.abs(third).max(axis=(-1, -2, -3)), smooth)
    least_variance = np.maximum(statistics[1].min(axis=(-1, -2)), 1e-300)
    return np.asarray((mean_error / np.sqrt(least_variance) + variance_error / least_variance).max(axis=0))
