"""Clusters: groups whose plots lie so close together that they share what the knots miss, as subplots do.

The modified process otherwise draws that residual anew for each plot. In a cluster it would then act as a second
nugget that changes from place to place, and the fit would inflate the process to make use of it.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.model.observed import PlotGroups
from ppdist.solver.plots import LatentPlots

# Nearly all plots of a cluster are within this share of the knots' spacing from its middle. At twice that distance, the
# residual of an exponential kernel still has a correlation of about a half.
_LARGEST_RADIUS = 0.1
_NEARLY_ALL = 0.95


class Clusters(NamedTuple):
    numbers: Array  # (plots,): that of each plot's cluster. Each time or region of a group is a cluster of its own.
    blocks: list[int]  # the blocks of group effects whose groups are that small

    @classmethod
    def of(cls, model: FrozenModel, plots: LatentPlots) -> "Clusters | None":
        """The largest groups that are clusters. It is None if there are none, or if the residual is not white noise."""
        if not (plots.groups and model.process.has_white_residual):
            return None
        places, tags = np.split(plots.sites, [model.space.axes])
        knots = np.unique(model.knot_points[: len(places)].T, axis=0)
        spacing = np.median(KDTree(knots).query(knots, k=2)[0][:, 1])
        by_block = {block: _numbers(groups, tags) for block, groups in enumerate(plots.groups)}
        blocks = [block for block, own in by_block.items() if _radius(places, own) <= _LARGEST_RADIUS * spacing]
        return cls(min((by_block[block] for block in blocks), key=np.max), blocks) if blocks else None


def _numbers(groups: PlotGroups, tags: Array) -> Array:
    """A plot that the effect does not reach, because its outcome is missing, stands alone."""
    codes = np.where(groups.multipliers.any(axis=1), groups.codes, -1 - np.arange(len(groups.codes)))
    return np.unique(np.vstack([codes, tags]), axis=1, return_inverse=True)[1].ravel()


def _radius(places: Array, numbers: Array) -> float:
    """The distance from the middles within which nearly all plots lie, among those that do not stand alone."""
    sizes = np.bincount(numbers)
    middles = np.array([np.bincount(numbers, axis) for axis in places]) / sizes
    distances = np.linalg.norm(places - middles[:, numbers], axis=0)[sizes[numbers] > 1]
    return float(np.quantile(distances, _NEARLY_ALL)) if len(distances) else np.inf
