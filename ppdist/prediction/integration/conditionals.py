"""The normal distribution of the layers at new sites, given each draw."""

import abc
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.model.knots.geometry import distinct, nearest_other
from ppdist.prediction.draws import Draws

_BATCH_VALUES = 300_000  # layers × draws × sites at a time: a round number that stays in the processor's cache
_SMALLEST_BATCH = 128  # sites; with fewer, the matrix products are inefficient
# The same where each batch must factorise anew. It is 64 MB of float64.
_UNCACHED_BATCH_VALUES = 8_000_000


class Piece(NamedTuple):
    """The conditional distributions at some of the sites. A site's fields are the weighted sum over its pieces."""

    members: Array  # the sites' indices
    weights: Array  # (sites,)
    means: Array  # (layers, draws, sites)
    terms: Array  # (terms, sites): any conditional covariance is a combination of these, which `loads` gives


class Conditionals(abc.ABC):
    """Each form of residual has a subclass."""

    anchors: Array  # the (axes, n) places at which the fields have cusps: the knots, and any plots that they rest on
    anchor_regions: Array  # the number of each one's region, or nothing if the kernel has none

    @abc.abstractmethod
    def __init__(self, model: FrozenModel, draws: Draws, node_count: int | None) -> None:
        """The covariance parameters are moved to at most `node_count` nodes. If that is None, the formula is direct."""
        self.model = model
        self.draws = draws

    @abc.abstractmethod
    def pieces(self, points: Array, dtype: type) -> Iterator[Piece]:
        """Cover (axes, n) points with pieces that are small enough to hold."""

    @abc.abstractmethod
    def loads(self, first: Array, second: Array) -> csr_array:
        """The (draws, terms) matrix that turns terms into the covariance of two weighted sums of the layers."""

    @abc.abstractmethod
    def probes(self) -> Array:
        """The (axes, n) points at which approximations are checked."""

    @property
    @abc.abstractmethod
    def affordable_nodes(self) -> float:
        """The number of nodes with which some thousands of scattered sites take about ten seconds of one core."""

    def are_hard(self, points: Array, radius: float) -> Array:
        """Flag the (axes, n) points that are within `radius` of an anchor, or in another region than the nearest."""
        if not (radius or len(self.anchor_regions)):
            return np.zeros(points.shape[1], bool)
        distances, nearest = self._anchor_tree.query(points[: len(self.anchors)].T)
        is_near = distances < radius
        return np.asarray(
            is_near | (self.anchor_regions[nearest] != points[-1]) if len(self.anchor_regions) else is_near
        )

    @property
    def anchor_spacing(self) -> float:
        """The median distance from an anchor to the nearest one at another place."""
        places = distinct(self.anchors)
        return float(np.median(nearest_other(places)[0])) if places.shape[1] > 1 else 0.0

    @functools.cached_property
    def _anchor_tree(self) -> KDTree:
        return KDTree(self.anchors.T)

    def are_blended(self, points: Array) -> Array:
        """Flag the sets among (axes, sets, n) points within which the fields pass from one piece to another."""
        return np.zeros(points.shape[1], bool)

    @property
    def shortest_scale(self) -> float:
        """Roughly the least distance over which the fields can change much: 1 / φ, in the quickest direction."""
        rates = [1e-300]
        for process in self.draws.processes:
            phi, stretch, _ = self.model.kernel.unpack(np.median(process.kernel, axis=0))
            rates.append(float(phi.max() * np.exp(np.hypot(*stretch).max())))
        return 1 / max(rates)

    def batch_size(self, *, is_cached: bool) -> int:
        """The most sites in a piece. `is_cached` says whether the factorisations outlast it."""
        values = _BATCH_VALUES if is_cached else _UNCACHED_BATCH_VALUES
        return max(values // len(self.draws) // max(self.draws.layer_count, 1), _SMALLEST_BATCH)


def sparse_rows(values: Array, columns: Array, width: int) -> csr_array:
    """The matrix whose rows have these (rows, entries) values in these columns."""
    rows, entries = values.shape
    matrix = csr_array((values.ravel(), columns.ravel(), np.arange(rows + 1) * entries), (rows, width), copy=True)
    matrix.eliminate_zeros()
    return matrix
