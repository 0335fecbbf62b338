"""The distance from many points to the nearest of some thousands, in more dimensions than suit a k-d tree's descent.

The reference points are cut into the leaves of a k-d tree. A query is compared with all leaves' boxes at once, and
then with all points of each leaf that could still hold its nearest. Both loops vectorise, in float32.
"""

from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array, jit

_LEAF = 128  # points. With half as many, a query among 6,000 in eight dimensions took 1.6 times as long.
_AXES_AT_ONCE = 4  # which are summed in registers
_INFINITY = 0x7F800000  # in the bits of a float32. Those of positive numbers have the numbers' own order.
_HIGH_BITS = 0xFFFFFC00
MOST_POINTS = 1024 * _LEAF  # the other bits can number no more leaves


@dataclass(frozen=True)
class Leaves:
    """Axes are padded with zeros to a multiple of `_AXES_AT_ONCE`, and a leaf is filled up by repeating its points."""

    points: Array  # (leaves, axes, _LEAF)
    centres: Array  # (axes, leaves), of their boxes
    reaches: Array  # (axes, leaves): half of the boxes' sides, rounded outwards

    @classmethod
    def of(cls, reference: Array) -> "Leaves":
        """`reference` is (axes, n)."""
        points = np.array([np.resize(leaf.T, (_LEAF, len(leaf))).T for leaf in _halved(_padded(reference))], order="C")
        low, high = points.min(axis=2).T, points.max(axis=2).T
        reaches = (high - low) / 2 + np.float32(1e-6) * np.maximum(np.abs(low), np.abs(high))
        return cls(points, np.ascontiguousarray((low + high) / 2), np.ascontiguousarray(reaches))

    def distances(self, queries: Array) -> Array:
        """The distance from each of the (axes, n) points to its nearest reference. It is NaN where a point is."""
        squares = _nearest_squares(np.ascontiguousarray(_padded(queries).T), self.points, self.centres, self.reaches)
        return np.where(np.isnan(queries).any(axis=0), np.nan, np.sqrt(squares))


def _padded(points: Array) -> Array:
    padded = np.zeros((len(points) + -len(points) % _AXES_AT_ONCE, points.shape[1]), np.float32)
    padded[: len(points)] = points
    return padded


def _halved(points: Array) -> list[Array]:
    """Cut (axes, n) points across their widest axis, again and again, so that all leaves but one are full."""
    leaves = -(-points.shape[1] // _LEAF)
    if leaves == 1:
        return [points]
    order = np.argsort(points[points.var(axis=1).argmax()], kind="stable")
    return [leaf for half in np.split(order, [leaves // 2 * _LEAF]) for leaf in _halved(points[:, half])]


@jit
def _nearest_squares(queries: Array, points: Array, centres: Array, reaches: Array) -> Array:
    """The squared distances from (n, axes) queries."""
    leaves, axes, _ = points.shape
    found = np.empty(len(queries), np.uint32)
    bounds = np.empty(leaves, np.float32)  # the squared distances to the boxes
    squares = np.empty(_LEAF, np.float32)
    bound_bits, square_bits = bounds.view(np.uint32), squares.view(np.uint32)
    zero = np.float32(0)
    for i in range(len(queries)):
        for leaf in range(leaves):
            bounds[leaf] = 0
        for axis in range(axes):
            value = queries[i, axis]
            for leaf in range(leaves):
                gap = abs(value - centres[axis, leaf]) - reaches[axis, leaf]
                gap = gap if gap > zero else zero
                bounds[leaf] += gap * gap

        best = np.uint32(_INFINITY)
        while True:
            # The last bits of a bound make way for the number of its leaf, so that one minimum finds both.
            lowest = np.uint32(_INFINITY)
            for leaf in range(leaves):
                lowest = min(lowest, np.uint32(bound_bits[leaf] & _HIGH_BITS | leaf))
            if lowest & _HIGH_BITS >= best:
                break
            nearest = lowest & ~_HIGH_BITS
            bound_bits[nearest] = _INFINITY
            for k in range(_LEAF):
                squares[k] = 0
            for axis in range(0, axes, _AXES_AT_ONCE):
                a, b, c, d = queries[i, axis], queries[i, axis + 1], queries[i, axis + 2], queries[i, axis + 3]
                for k in range(_LEAF):
                    da, db = points[nearest, axis, k] - a, points[nearest, axis + 1, k] - b
                    dc, dd = points[nearest, axis + 2, k] - c, points[nearest, axis + 3, k] - d
                    squares[k] += (da * da + db * db) + (dc * dc + dd * dd)
            for k in range(_LEAF):
                best = min(best, square_bits[k])
        found[i] = best
    return found.view(np.float32)
