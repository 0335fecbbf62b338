"""A regular grid inside the study area, and the two designs of Diggle and Lophaven that add short distances to it.

Banerjee et al. (2008), 5.1, use all three for knots. Points are (2, n) here. The study area is wherever there is a plot
nearby, so a grid skips lakes and the sea.
"""

import math

import numpy as np
from scipy.spatial import KDTree

from ppdist.core.jit import Array
from ppdist.model.knots.geometry import usual_gap

_LATTICE_SHARE = 196 / 256  # of the knots that lie on the lattice, as in Banerjee et al. (2008)
_PAIR_DISTANCE = 0.2  # the most between the knots of a close pair, in spacings of the lattice; a round number
_MOST_CELLS = 4_000_000  # a round number that ends the refinement where the plots fill little of their bounding box
_INFILL = np.array([[0.5, 0.5], [0.5, 0.0], [0.5, 1.0], [0.0, 0.5], [1.0, 0.5]])  # a cell's centre and sides' middles


def grid(sites: Array, count: int) -> Array:
    """The points of a regular lattice over the study area."""
    points, _ = _lattice(sites, count)
    return points


def close_pairs(sites: Array, count: int) -> Array:
    """A lattice, and a close neighbour for some of its points."""
    points, steps = _lattice(sites, math.ceil(_LATTICE_SHARE * count))
    rng = np.random.default_rng(0)
    paired = rng.permutation(points.shape[1])[: count - points.shape[1]]
    angles = rng.uniform(0, 2 * np.pi, len(paired))
    distances = _PAIR_DISTANCE * steps.min() * rng.uniform(0.25, 1, len(paired))
    return np.hstack([points, points[:, paired] + distances * np.array([np.cos(angles), np.sin(angles)])])


def infill(sites: Array, count: int) -> Array:
    """A lattice, and one twice as fine in some of its cells. Cells with the most corners on the lattice come first."""
    points, steps = _lattice(sites, math.ceil(_LATTICE_SHARE * count))
    origin = points[:, :1]
    indices = np.round((points - origin) / steps).T
    on_lattice = set(map(tuple, indices.tolist()))

    def corner_count(cell: list[float]) -> int:
        return sum((cell[0] + i, cell[1] + j) in on_lattice for i in (0, 1) for j in (0, 1))

    cells = sorted(np.random.default_rng(0).permutation(indices).tolist(), key=corner_count, reverse=True)
    finer = dict.fromkeys(tuple(point) for cell in cells for point in (cell + _INFILL).tolist())
    added = np.reshape(list(finer)[: count - points.shape[1]], (-1, 2)).T
    return np.hstack([points, origin + steps * added])


def _lattice(sites: Array, count: int) -> tuple[Array, Array]:
    """Refine a lattice until `count` of its points are in the study area. Return those, and its (2, 1) steps."""
    low = sites.min(axis=1)
    sides = np.ptp(sites, axis=1)
    tree = KDTree(sites.T)
    gap = usual_gap(sites)
    spacing = max(math.sqrt(sides.prod() / count), sides.max() / count)
    while True:
        points, steps = _centred_lattice(low, sides, spacing)
        distances, _ = tree.query(points.T)
        half_diagonal = 0.5 * float(np.hypot(*steps))
        inside = int((distances <= max(gap, half_diagonal)).sum())
        if inside >= count or points.shape[1] > _MOST_CELLS:
            closest = np.argsort(distances, kind="stable")[:count]
            return points[:, np.sort(closest)], steps[:, None]
        # The square root of the shortfall would make up for it at once. The fourth root does not overshoot as easily.
        spacing *= min(max(inside / count, 0.1) ** 0.25, 0.99)


def _centred_lattice(low: Array, sides: Array, spacing: float) -> tuple[Array, Array]:
    """The centres of cells of about this size that tile a box, and the two steps between them."""
    cells = np.maximum(np.round(sides / spacing), 1).astype(int)
    steps = np.where(cells > 1, sides / cells, spacing)
    axes = [
        start + side / 2 + step * (np.arange(count) - (count - 1) / 2)
        for start, side, step, count in zip(low, sides, steps, cells, strict=True)
    ]
    return np.reshape(np.meshgrid(*axes), (2, -1)), steps
