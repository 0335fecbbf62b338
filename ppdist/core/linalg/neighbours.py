"""An order of points that runs from coarse to fine, and each point's nearest earlier ones. Points are (n, axes)."""

import numpy as np
from scipy.spatial import KDTree

from ppdist.core.jit import Array, jit

_STEPS = 2**24
_BLOCK = 20_000


def on_lattice(points: Array) -> Array:
    """As whole numbers. Their distances are exact, so every machine breaks a regular grid's ties alike."""
    return np.rint((points - points.min(axis=0)) * (_STEPS / (np.ptp(points, axis=0).max() or 1.0)))


def close_together(points: Array) -> Array:
    """An order in which points that are close in the list are close in space."""
    return np.asarray(KDTree(points, leafsize=4).indices)


def farthest_first(points: Array) -> Array:
    """The maximin order (Guinness 2018): each is as far as can be from those before it.

    It is quick if the points are `close_together`.
    """
    leaves = 1 << (len(points) - 1).bit_length()
    level = np.pad(points, ((0, leaves - len(points)), (0, 0)), mode="edge")
    lows, highs = [level], [level]
    while len(lows[0]) > 1:
        lows.insert(0, np.minimum(lows[0][::2], lows[0][1::2]))
        highs.insert(0, np.maximum(highs[0][::2], highs[0][1::2]))
    first = int(np.square(points - (lows[0] + highs[0]) / 2).sum(axis=1).argmin())
    return _farthest_first(np.vstack([lows[0], *lows]), np.vstack([highs[0], *highs]), len(points), first)


@jit
def _farthest_first(low: Array, high: Array, count: int, first: int) -> Array:
    """In a binary heap of boxes, each of which knows the widest gap between a point in it and the chosen ones."""
    leaves = len(low) // 2
    gaps, visited, order = np.empty(len(low)), np.empty(len(low), np.int64), np.empty(count, np.int64)
    for node in range(len(low)):
        gaps[node] = np.inf if node < leaves + count else -1.0
    chosen = leaves + first
    for step in range(count):
        order[step], visited[0] = chosen - leaves, 1
        read, written = 0, 1
        while read < written:
            node, gap = visited[read], 0.0
            read += 1
            for axis in range(low.shape[1]):
                gap += max(low[node, axis] - low[chosen, axis], low[chosen, axis] - high[node, axis], 0.0) ** 2
            if node >= leaves:
                gaps[node] = -1.0 if node == chosen else min(gaps[node], gap)
            elif gap < gaps[node] or _is_above(node, chosen):
                visited[written], visited[written + 1] = 2 * node, 2 * node + 1
                written += 2
        for place in range(written - 1, -1, -1):
            node = visited[place]
            if node < leaves:
                gaps[node] = max(gaps[2 * node], gaps[2 * node + 1])
        chosen = 1
        while chosen < leaves:
            chosen = 2 * chosen + 1 if gaps[2 * chosen + 1] > gaps[2 * chosen] else 2 * chosen
    return order


@jit
def _is_above(node: int, leaf: int) -> bool:
    while leaf > node:
        leaf >>= 1
    return leaf == node


def nearest_earlier(points: Array, candidates: Array, count: int) -> Array:
    """(n, count): each point's nearest among those `candidates` that come before it, and -1 where there are too few."""
    found, available = np.full((len(points), count), -1), np.searchsorted(candidates, np.arange(len(points)))
    stop = len(candidates)
    while stop:  # a tree holds few points that come too late for those who ask it
        start, tree = stop * 2 // 3, KDTree(points[candidates[:stop]])
        asking = np.flatnonzero((start < available) & (available <= stop))
        for block in np.split(asking, range(_BLOCK, len(asking), _BLOCK)):
            wanted = count * 3 // 2 + 1
            while len(block):
                near = tree.query(points[block], k=min(wanted, stop))[1].reshape(len(block), -1)
                places = np.cumsum(earlier := near < available[block, None], axis=1) - 1
                rows, columns = np.nonzero(earlier & (places < count))
                found[block[rows], places[rows, columns]] = candidates[near[rows, columns]]
                block, wanted = block[places[:, -1] + 1 < np.minimum(available[block], count)], 2 * wanted
        stop = start
    return found
