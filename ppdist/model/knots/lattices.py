"""A regular grid inside the study area, and the two designs of Diggle and Lophaven that add short distances to it.

Points are (2, n) here. The study area is wherever there is a plot nearby, so a grid skips lakes and the sea.
"""

import math

import numpy as np
from scipy.spatial import KDTree

from ppdist.core.jit import Array
from ppdist.model.knots.geometry import usual_gap

_LATTICE_SHARE = 196 / 256  # of the knots, as in Banerjee et al. (2008)
_PAIR_DISTANCE = 0.2  # spacings
_MOST_CELLS = 4_000_000
_INFILL = np.array([[0.5, 0.5, 0.5, 0.0, 1.0], [0.5, 0.0, 1.0, 0.5, 0.5]])  # a cell's centre, and its sides' middles


def _lattice(sites: Array, count: int) -> tuple[Array, Array]:
    """The coarsest one with `count` points in the study area, and its (2, 1) steps."""
    low, size, tree = sites.min(axis=1), np.ptp(sites, axis=1), KDTree(sites.T)
    gap = usual_gap(sites)
    spacing = max(math.sqrt(size.prod() / count), size.max() / count)
    while True:
        cells = np.maximum(np.round(size / spacing), 1).astype(int)
        steps = np.where(cells > 1, size / cells, spacing)
        axes = (
            start + length / 2 + step * (np.arange(n) - (n - 1) / 2)
            for start, length, step, n in zip(low, size, steps, cells, strict=True)
        )
        points = np.reshape(np.meshgrid(*axes), (2, -1))
        distances = tree.query(points.T)[0]
        inside = int((distances <= max(gap, 0.5 * float(np.hypot(*steps)))).sum())
        if inside >= count or points.shape[1] > _MOST_CELLS:
            return points[:, np.sort(np.argsort(distances, kind="stable")[:count])], steps[:, None]
        spacing *= min(max(inside / count, 0.1) ** 0.25, 0.99)


def grid(sites: Array, count: int) -> Array:
    return _lattice(sites, count)[0]


def close_pairs(sites: Array, count: int) -> Array:
    """Some of the lattice's points get a close neighbour."""
    (points, steps), rng = _lattice(sites, math.ceil(_LATTICE_SHARE * count)), np.random.default_rng(0)
    chosen = rng.permutation(points.shape[1])[: count - points.shape[1]]
    angles = rng.uniform(0, 2 * np.pi, len(chosen))
    distances = _PAIR_DISTANCE * steps.min() * rng.uniform(0.25, 1, len(chosen))
    return np.hstack([points, points[:, chosen] + distances * np.array([np.cos(angles), np.sin(angles)])])


def infill(sites: Array, count: int) -> Array:
    """Some of the lattice's cells get a lattice twice as fine."""
    (points, steps), rng = _lattice(sites, math.ceil(_LATTICE_SHARE * count)), np.random.default_rng(0)
    corners = np.round((points - points[:, :1]) / steps)
    known = set(map(tuple, corners.T.tolist()))
    cells = rng.permutation(corners.T).tolist()
    cells.sort(
        key=lambda cell: -sum((cell[0] + i, cell[1] + j) in known for i in (0, 1) for j in (0, 1))
    )  # whole ones first
    finer = dict.fromkeys(tuple(point) for cell in cells for point in (cell + _INFILL.T).tolist())
    added = np.reshape(list(finer)[: count - points.shape[1]], (-1, 2)).T
    return np.hstack([points, points[:, :1] + steps * added])
