"""Which rows the residual of a local process ties together, and how their covariance is factorised.

It depends only on where the plots are. It is many times their size, so it never travels: each worker builds it once.
"""

import functools
import threading
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ppdist.core.jit import Array
from ppdist.core.linalg import neighbours
from ppdist.core.linalg.pairs import Factor, Pairs
from ppdist.core.linalg.sparse import Pattern
from ppdist.core.linalg.vecchia import Sets, Vecchia
from ppdist.model.frozen import FrozenModel
from ppdist.model.process import Process
from ppdist.solver.residuals.sparse import Links

_building = threading.Lock()


@dataclass(frozen=True)
class Network:
    order: Array  # its rows, as numbers among those of `np.nonzero(seen)`. Close ones are close in memory.
    links: Links
    sets: Sets | None  # Vecchia's, if there is no taper

    @functools.cached_property
    def pattern(self) -> Pattern:
        """Of a tapered covariance, or of Vecchia's precision."""
        return Pattern(self.links.pairs)

    @property
    def factorise(self) -> Callable[[Array], Factor]:
        return self.pattern.factorise if self.sets is None else functools.partial(Vecchia.of, self.sets)


def network_of(model: FrozenModel, sites: Array, seen: Array | None = None) -> Network:
    """For (axes, n) sites, and where each outcome was seen: (outcomes, n)."""
    seen = np.ones(sites.shape[1], bool) if seen is None else seen
    with _building:
        return _build(model.process, model.space.axes, len(sites), sites.tobytes(), seen.tobytes())


@functools.lru_cache(maxsize=2)
def _build(process: Process, axes: int, height: int, site_bytes: bytes, seen_bytes: bytes) -> Network:
    sites = np.frombuffer(site_bytes).reshape(height, -1)
    seen, points = np.frombuffer(seen_bytes, bool).reshape(-1, sites.shape[1]), neighbours.on_lattice(sites[:axes].T)
    listed = np.lexsort([*seen, *points.T])  # so that the order of the plots does not matter
    listed = listed[neighbours.close_together(points[listed])]
    plots, outcomes = np.nonzero(seen.T[listed])
    order = (np.cumsum(seen).reshape(seen.shape) - 1)[outcomes, listed[plots]]
    sites, sets = sites.take(listed[plots], axis=1), None
    if process.taper is None:
        sets = _conditioning_sets(points[listed], plots, outcomes, process.neighbours or 0)
    pairs = _pairs_within(sites[:axes].T, process.taper or 0.0) if sets is None else sets.pairs
    return Network(order, Links.of(sites, axes, plots, outcomes, pairs, process.taper), sets)


def _conditioning_sets(points: Array, plots: Array, outcomes: Array, count: int) -> Sets:
    """Each row is given the nearest earlier rows of each outcome, so that one which is seldom seen still counts."""
    ranks = np.argsort(neighbours.farthest_first(points))
    turns = np.lexsort([outcomes, ranks[plots]])
    candidates = [np.flatnonzero(outcomes[turns] == outcome) for outcome in np.unique(outcomes)]
    earlier = [neighbours.nearest_earlier(points[plots[turns]], each, min(count, len(each))) for each in candidates]
    members = np.column_stack([*earlier, np.arange(len(turns))])[np.argsort(turns)]
    return Sets.of(np.where(members < 0, -1, turns[members]), len(turns))


def _pairs_within(points: Array, reach: float) -> Pairs:
    second, first = np.vstack(
        [KDTree(points).query_pairs(reach, output_type="ndarray"), np.indices((len(points), 2))[0]]
    ).T
    order = np.lexsort([second, first])
    return Pairs(first[order].astype(np.int32), second[order].astype(np.int32), len(points))


def operations_of(model: FrozenModel, rows: int, *, latent: bool = False) -> float:
    """Roughly, for one factorisation and Gram matrix, in a dense product's operations. Sparse ones cost more."""
    size = min((model.process.neighbours or 0) * len(model.designs), rows)
    sparse = latent or model.process.taper is not None
    return rows * (2.0 * model.unknowns**2 + 25 * size * model.unknowns + 5 * size**3 + sparse * 6000 * rows**0.5)
