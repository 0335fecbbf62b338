"""The projection of one process on its knots, for draws of which many may have the same kernel parameters."""

from dataclasses import replace

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.model.frozen import FrozenModel
from ppdist.prediction.draws import ProcessDraws
from ppdist.prediction.interpolation.snapping import members_of
from ppdist.prediction.kriging.separable import KnotGrid, SeparableProjection
from ppdist.solver.basis import KnotBasis
from ppdist.solver.linear_gaussian import unexplained

_BASIS_VALUES = 65_536  # knots × sites at a time: a round number that stays in the processor's cache
_FEWEST_SITES = 512  # at a time; with fewer, the triangular product is inefficient
KEPT_BYTES = 2**27  # of factorisations that are kept for all processes together: a round share of a worker's memory


class Projector:
    """Computes r(s)' R⁻¹ w for each draw, and 1 - r(s)' R⁻¹ r(s) for each *node*, a set of draws with one basis.

    Here w holds the values at the knots, R their correlations, and r(s) their correlations with the site s.
    """

    def __init__(self, model: FrozenModel, draws: ProcessDraws) -> None:
        self._model = model
        self._draws = draws
        # For each draw, the number of its node.
        self.labels = np.arange(len(draws))
        if draws.knots is None:
            self.labels = np.unique(draws.kernel, axis=0, return_inverse=True)[1].ravel()
        self._members = members_of(self.labels)
        self.node_count = len(self._members)
        self._grid = KnotGrid.of(model)
        rows = draws.knot_values.shape[1] if self._grid is None else self._grid.places.shape[1]
        # If the bases are not kept, each call factorises anew.
        self.keeps_bases = 8 * rows**2 * self.node_count * len(model.loading.processes) <= KEPT_BYTES
        self._kept: dict[int, _Projection | SeparableProjection] = {}
        self._sites_at_a_time = max(_BASIS_VALUES // max(rows, 1), _FEWEST_SITES)

    def project(self, points: Array, means: Array) -> Array:
        """Fill in the (draws, n) `means` at (axes, n) points, and return the (nodes, n) shares that the knots miss."""
        count = points.shape[1]
        shares = np.empty((self.node_count, count))
        for node, members in enumerate(self._members):
            projection = self._kept.get(node) or self._projection(node)
            if self.keeps_bases:
                self._kept[node] = projection
            for start in range(0, count, self._sites_at_a_time):
                part = slice(start, start + self._sites_at_a_time)
                means[members, part], shares[node, part] = projection(points[:, part], means.dtype)
        return shares

    def _projection(self, node: int) -> "_Projection | SeparableProjection":
        members = self._members[node]
        values = self._draws.knot_values[members]
        if self._grid is not None:
            return SeparableProjection(self._model, self._grid, self._draws.kernel[members[0]], values)
        return _Projection(self._draws.basis(self._model, members[0]), values)


class _Projection:
    """Projects the draws that have one basis."""

    def __init__(self, basis: KnotBasis, knot_values: Array) -> None:
        self._basis = replace(basis, factor=np.empty(0))  # which halves the memory
        self._whitened = knot_values @ basis.inverse.T

    def __call__(self, points: Array, dtype: np.dtype) -> tuple[Array, Array]:
        """The (draws, n) means at (axes, n) points, and the share of variance that the knots miss at each."""
        block = self._basis.evaluate(points)
        return self._whitened.astype(dtype, copy=False) @ blas.in_precision(block, dtype), unexplained(block)
