"""Which rows a sparse residual ties together, and how their covariance is factorised.

The network depends only on where the plots are. It is many times their size, so it is never sent to a worker: each
worker builds it once.
"""

import functools
import threading
from collections.abc import Sequence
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
from ppdist.solver.residuals.pair_covariances import Links

_building = threading.Lock()  # so that a worker's threads do not all build the same network


@dataclass(frozen=True)
class Network:
    """The linked rows, in an order of their own in which rows that are close in space are close in memory."""

    order: Array  # the number of each of its rows among those of `np.nonzero(seen)`
    links: Links
    sets: Sets | None  # Vecchia's conditioning sets, unless the covariance is tapered

    @functools.cached_property
    def pattern(self) -> Pattern:
        """The sparsity pattern of a tapered covariance, or of Vecchia's precision."""
        return Pattern(self.links.pairs)

    def factorise(self, covariances: Array) -> Factor:
        """Factorise the covariance that has these values at the linked pairs."""
        if self.sets is None:
            return self.pattern.factorise(covariances)
        return Vecchia.of(self.sets, covariances)


def network_of(model: FrozenModel, sites: Array, seen: Array | None = None) -> Network:
    """The network of (axes, n) sites. With several outcomes, the (q, n) flags `seen` say which rows there are."""
    if seen is None:
        seen = np.ones(sites.shape[1], bool)
    with _building:
        return _build(model.process, model.space.axes, len(sites), sites.tobytes(), seen.tobytes())


def networks_of(model: FrozenModel, places: Array, subsets: Sequence[Array]) -> list[Network]:
    """The network of each subset of the (axes, n) places, for one outcome. A subset holds their numbers."""
    with _building:
        return _build_all(model.process, len(places), tuple(places[:, subset].tobytes() for subset in subsets))


@functools.lru_cache(maxsize=2)
def _build_all(process: Process, axes: int, site_bytes: tuple[bytes, ...]) -> list[Network]:
    all_seen = (np.ones(len(np.frombuffer(own)) // axes, bool).tobytes() for own in site_bytes)
    return [_build.__wrapped__(process, axes, axes, *pair) for pair in zip(site_bytes, all_seen, strict=True)]


@functools.lru_cache(maxsize=2)
def _build(process: Process, axes: int, site_rows: int, site_bytes: bytes, seen_bytes: bytes) -> Network:
    """Build a network. The arrays come as bytes, so that the cache can compare them."""
    sites = np.frombuffer(site_bytes).reshape(site_rows, -1)
    seen = np.frombuffer(seen_bytes, bool).reshape(-1, sites.shape[1])
    points = neighbours.on_lattice(process.neighbour_points(sites, axes))
    plot_order = np.lexsort([*seen, *points.T])  # so that the order of the user's table does not matter
    plot_order = plot_order[neighbours.spatial_order(points[plot_order])]
    plots, outcomes = np.nonzero(seen.T[plot_order])
    order = (np.cumsum(seen).reshape(seen.shape) - 1)[outcomes, plot_order[plots]]
    row_sites = sites.take(plot_order[plots], axis=1)
    if process.taper is None:
        sets = _conditioning_sets(points[plot_order], plots, outcomes, process.neighbours or 0)
        return Network(order, Links.of(row_sites, axes, plots, outcomes, sets.pairs, None), sets)
    pairs = _pairs_within(row_sites[:axes].T, process.taper)
    return Network(order, Links.of(row_sites, axes, plots, outcomes, pairs, process.taper), None)


def _conditioning_sets(points: Array, plots: Array, outcomes: Array, count: int) -> Sets:
    """Order the plots farthest first, and condition each row on the `count` nearest earlier rows of each outcome.

    Taking each outcome in turn lets one that is seldom seen still count.
    """
    ranks = np.argsort(neighbours.maximin_order(points))
    sequence = np.lexsort([outcomes, ranks[plots]])
    earlier = []
    for outcome in np.unique(outcomes):
        candidates = np.flatnonzero(outcomes[sequence] == outcome)
        earlier.append(neighbours.nearest_earlier(points[plots[sequence]], candidates, min(count, len(candidates))))
    members = np.column_stack([*earlier, np.arange(len(sequence))])[np.argsort(sequence)]
    return Sets.of(np.where(members < 0, -1, sequence[members]), len(sequence))


def _pairs_within(points: Array, distance: float) -> Pairs:
    """All pairs of (n, axes) points within this distance, with each point's pair with itself."""
    close = KDTree(points).query_pairs(distance, output_type="ndarray")
    with_itself = np.indices((len(points), 2))[0]
    second, first = np.vstack([close, with_itself]).T
    order = np.lexsort([second, first])
    return Pairs(first[order].astype(np.int32), second[order].astype(np.int32), len(points))
