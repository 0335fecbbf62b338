"""The order of points and the neighbours that Vecchia's approximation conditions on. Points are (n, axes)."""

import numpy as np
from scipy.spatial import KDTree

from ppdist.core.jit import Array, jit

# Across the points' widest axis. A sum of three squared differences is then below 2⁵³, and so exact in a float64.
_LATTICE_STEPS = 2**24
# Points whose neighbours are looked up at a time: a round number that bounds the memory of a query.
_QUERY_SIZE = 20_000


def on_lattice(points: Array) -> Array:
    """Scale and round points to whole numbers. Their distances are exact, so every machine breaks ties alike."""
    width = np.ptp(points, axis=0).max() or 1.0
    return np.rint((points - points.min(axis=0)) * (_LATTICE_STEPS / width))


def spatial_order(points: Array) -> Array:
    """Return an order in which points that are close in the list are close in space: that of a k-d tree's leaves."""
    return np.asarray(KDTree(points, leafsize=4).indices)


def maximin_order(points: Array) -> Array:
    """Return the maximin order (Guinness 2018), in which each point is as far as can be from those before it.

    It starts nearest the middle of the bounding box. It is quick if the points come in the order of `spatial_order`.
    """
    leaves = 1 << (len(points) - 1).bit_length()  # the next power of two
    padded = np.pad(points, ((0, leaves - len(points)), (0, 0)), mode="edge")
    lows = [padded]  # the lower corners of the boxes at each level of a binary tree, from the root down
    highs = [padded]
    while len(lows[0]) > 1:
        lows.insert(0, np.minimum(lows[0][::2], lows[0][1::2]))
        highs.insert(0, np.maximum(highs[0][::2], highs[0][1::2]))
    middle = (lows[0] + highs[0]) / 2
    first = int(np.square(points - middle).sum(axis=1).argmin())
    # The root is repeated to fill node 0, which is unused.
    return _maximin_order(np.vstack([lows[0], *lows]), np.vstack([highs[0], *highs]), len(points), first)


@jit
def _maximin_order(low: Array, high: Array, count: int, first: int) -> Array:
    """Order `count` points, which are the first leaves of a binary tree of boxes with (nodes, axes) corners.

    Node 1 is the root, and node n has the children 2n and 2n + 1. A leaf's gap is its squared distance from the
    nearest chosen point, or -1 if it is chosen or is padding. A box's gap is the largest of its leaves' gaps.
    """
    leaves = len(low) // 2
    gaps = np.empty(len(low))
    queue = np.empty(len(low), np.int64)
    order = np.empty(count, np.int64)
    for node in range(len(low)):
        gaps[node] = np.inf if node < leaves + count else -1.0
    chosen = leaves + first
    for step in range(count):
        order[step] = chosen - leaves

        # Narrow the leaves' gaps, opening only the boxes that are near enough to the chosen point to change.
        queue[0] = 1
        head = 0
        tail = 1
        while head < tail:
            node = queue[head]
            head += 1
            gap = 0.0
            for axis in range(low.shape[1]):
                gap += max(low[node, axis] - low[chosen, axis], low[chosen, axis] - high[node, axis], 0.0) ** 2
            if node >= leaves:
                gaps[node] = -1.0 if node == chosen else min(gaps[node], gap)
            elif gap < gaps[node] or _is_ancestor(node, chosen):
                queue[tail] = 2 * node
                queue[tail + 1] = 2 * node + 1
                tail += 2

        # Pass the changes up to the root.
        for position in range(tail - 1, -1, -1):
            node = queue[position]
            if node < leaves:
                gaps[node] = max(gaps[2 * node], gaps[2 * node + 1])

        # Follow the widest gap down to the next point.
        chosen = 1
        while chosen < leaves:
            chosen = 2 * chosen + 1 if gaps[2 * chosen + 1] > gaps[2 * chosen] else 2 * chosen
    return order


@jit
def _is_ancestor(node: int, leaf: int) -> bool:
    while leaf > node:
        leaf >>= 1
    return leaf == node


def nearest_earlier(points: Array, candidates: Array, count: int) -> Array:
    """Return each point's nearest neighbours among the `candidates` that come before it, as (n, count) indices.

    `candidates` are ascending indices of points. The nearest neighbour is first, and -1 fills a row that has too few.
    """
    neighbours = np.full((len(points), count), -1)
    available = np.searchsorted(candidates, np.arange(len(points)))  # how many candidates come before each point
    stop = len(candidates)
    while stop:
        # A tree of the first `stop` candidates serves the points for which over two thirds of those are earlier. So
        # half as many again as `count` usually include enough, and the points that are still short ask for double.
        start = stop * 2 // 3
        tree = KDTree(points[candidates[:stop]])
        served = np.flatnonzero((start < available) & (available <= stop))
        for pending in np.split(served, range(_QUERY_SIZE, len(served), _QUERY_SIZE)):
            wanted = count * 3 // 2 + 1
            while len(pending):
                nearest = tree.query(points[pending], k=min(wanted, stop))[1].reshape(len(pending), -1)
                is_earlier = nearest < available[pending, None]
                ranks = np.cumsum(is_earlier, axis=1) - 1
                rows, columns = np.nonzero(is_earlier & (ranks < count))
                neighbours[pending[rows], ranks[rows, columns]] = candidates[nearest[rows, columns]]
                is_short = ranks[:, -1] + 1 < np.minimum(available[pending], count)
                pending = pending[is_short]
                wanted *= 2
        stop = start
    return neighbours
