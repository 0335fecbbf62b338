"""Plots that lie between the sites at which a nearest-neighbour process is drawn, where there are too many to draw all.

Those sites are the reference set of Datta et al. (2016). A plot's residual is kriged from the few nearest of them, and
what that misses is white noise, which the likelihood integrates out as it does for the modified process.
"""

import functools
import threading
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ppdist.core.jit import Array
from ppdist.core.linalg.vecchia import Sets
from ppdist.model.frozen import FrozenModel
from ppdist.model.process import Process
from ppdist.solver.basis import KnotBasis
from ppdist.solver.residuals.pair_covariances import JITTER

_NEIGHBOURS = 4  # a round number that surrounds most plots. The cost of a plot grows with its square.
_building = threading.Lock()  # so that a worker's threads do not all build the same sets


@dataclass(frozen=True)
class Between:
    """The rows are the drawn sites, and then the plots."""

    sites: Array  # (axes, rows)
    sets: Sets  # for each plot, its nearest drawn sites and then itself

    @classmethod
    def of(cls, model: FrozenModel, drawn: Array, plots: Array) -> "Between":
        """Take the (axes, n) drawn sites and those of the plots."""
        with _building:
            return _build(model.process, model.space.axes, len(drawn), drawn.tobytes(), plots.tobytes())

    @property
    def neighbours(self) -> Array:
        """The (neighbours, plots) numbers of the drawn sites."""
        return self.sets.members.T[:-1]

    def kriged(self, basis: KnotBasis) -> tuple[Array, Array]:
        """For one process, the (neighbours, plots) kriging weights, and the share of its variance that they miss."""
        pairs = self.sets.pairs
        correlations = JITTER * (pairs.first == pairs.second)
        basis.kernel.add_at_pairs(self.sites, pairs, basis.parameters, np.ones(pairs.rows), correlations)
        weights, roots = self.sets.krige(correlations, 1)
        return weights[0].T, roots[0, 0] ** 2


@functools.lru_cache(maxsize=1)
def _build(process: Process, axes: int, site_rows: int, drawn_bytes: bytes, plot_bytes: bytes) -> Between:
    """The arrays come as bytes, so that the cache can compare them."""
    drawn, plots = (np.frombuffer(each).reshape(site_rows, -1) for each in (drawn_bytes, plot_bytes))
    tree = KDTree(process.neighbour_points(drawn, axes))
    nearest = tree.query(process.neighbour_points(plots, axes), k=_NEIGHBOURS)[1]
    sites = np.hstack([drawn, plots])
    return Between(sites, Sets.of(np.column_stack([nearest, tree.n + np.arange(len(nearest))]), sites.shape[1]))
