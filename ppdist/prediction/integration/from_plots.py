"""The layers at new sites, given the plots and the knots of the patch that they are in, for a sparse residual.

One Cholesky factor of the covariance among those serves all the sites of a patch, as matrix products.
"""

import functools
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.model.frozen import FrozenModel
from ppdist.model.kernels.spatial import JITTER as KNOT_JITTER
from ppdist.model.kernels.spatial import Fill
from ppdist.prediction.draws import Draws
from ppdist.prediction.integration.conditionals import Conditionals, Piece, sparse_rows
from ppdist.prediction.interpolation.probes import probes_in_clusters
from ppdist.prediction.interpolation.snapping import members_of, snap
from ppdist.prediction.kriging.patches import Patch, Patches
from ppdist.prediction.kriging.plot_rows import PlotRows
from ppdist.prediction.kriging.projector import KEPT_BYTES
from ppdist.solver.basis import KnotBasis
from ppdist.solver.residuals.pair_covariances import JITTER as PLOT_JITTER
from ppdist.solver.residuals.pair_covariances import taper_at

_TAPER_SCALES = 3  # a taper falls over its range about as far as an exponential kernel does over three times 1 / φ
_AFFORDABLE_WORK = 2.5e5  # nodes × rows, from the time of 14,000 plots. Every few plots make a patch.


@dataclass(frozen=True)
class _Node:
    """One value of the covariance parameters, in units of the first layer's SD, with the draws that have it."""

    members: Array
    kernels: Array  # (processes, parameters)
    root: Array  # A
    nugget: Array  # the nugget's covariance between the outcomes


@dataclass(frozen=True)
class _Rows:
    """What a patch conditions on: each layer at each of its knots, and then its plots' rows."""

    points: Array  # (axes, rows)
    multipliers: Array  # (layers, rows): Z
    values: Array  # (draws, rows)
    jitters: Array  # (rows,): the factor on each variance that keeps their covariance positive definite
    same_plot: tuple[Array, Array]  # the pairs of rows that belong to one plot
    outcomes: tuple[Array, Array]  # of those pairs


@dataclass(frozen=True)
class _Factor:
    """A patch's rows at one node, whitened."""

    correlations: list[Fill]  # for each process, those of the rows with any points
    loads: Array  # (processes, rows): Z A
    inverse: Array  # of the Cholesky factor of their covariance
    values: Array  # (the node's draws, rows)


class PlotConditionals(Conditionals):
    """Its terms are the entries of the layers' conditional covariance at each node, over the first layer's variance."""

    def __init__(self, model: FrozenModel, draws: Draws, node_count: int | None, kept_bytes: int = KEPT_BYTES) -> None:
        super().__init__(model, draws, node_count)
        self._plots = PlotRows(model, draws)
        self._patches = Patches(model, self._plots.points, self._plots.seen)
        self.anchors = np.hstack([model.space.embed(model.knots), self._plots.places])
        self.anchor_regions = np.append(model.knot_regions, () if self._plots.regions is None else self._plots.regions)
        self._layer_count = len(draws.processes)
        self._knot_layers = draws.knot_layers
        parameters, self._labels, self._variances = snap(_parameters(draws), draws.processes[0].sigma2, node_count)
        self._nodes = [_node(draws, *pair) for pair in zip(parameters, members_of(self._labels), strict=True)]

        # All patches have as many rows as any one of them.
        ((patch, _, _), *_) = self._patches.cover(self._plots.points[:, :1])
        size = len(self._rows(patch).jitters)
        kept = kept_bytes // (8 * size * (size * len(self._nodes) + len(draws)))
        self.is_cached = kept > 0
        own = weakref.proxy(self)  # or the caches would form a cycle, and outlast their use until a full collection
        self._kept_factors = functools.lru_cache(kept)(lambda patch: list(own._factors(patch)))
        kept_bases = max(kept_bytes // (32 * model.knots.shape[1] ** 2), 1)
        self._basis = functools.lru_cache(kept_bases)(lambda number, process: own._knot_basis(number, process))

    @property
    def shortest_scale(self) -> float:
        return min(super().shortest_scale, (self.model.process.taper or np.inf) / _TAPER_SCALES)

    def are_blended(self, points: Array) -> Array:
        _, sets, size = points.shape
        is_whole = np.zeros(sets, bool)
        for _, members, weights in self._patches.cover(points.reshape(len(points), -1)):
            is_whole |= np.bincount(members[weights == 1] // size, minlength=sets) == size
        return ~is_whole

    @property
    def affordable_nodes(self) -> float:
        return _AFFORDABLE_WORK / len(self._plots.plots)

    def probes(self) -> Array:
        plots = self._plots
        return probes_in_clusters(self.model, plots.places, plots.regions_or_times, plots.outliers())

    def loads(self, first: Array, second: Array) -> csr_array:
        products = np.outer(first, second).ravel()
        terms = self._labels[:, None] * len(products) + np.arange(len(products))
        return sparse_rows(np.outer(self._variances, products), terms, len(self._nodes) * len(products))

    def pieces(self, points: Array, dtype: type, batch: int | None = None) -> Iterator[Piece]:
        """A `batch` sets the most sites in a piece."""
        batch = batch or self.batch_size(is_cached=self.is_cached)
        for patch, members, weights in self._patches.cover(points):
            for start in range(0, len(members), batch):
                part = slice(start, start + batch)
                factors = self._kept_factors(patch) if self.is_cached else self._factors(patch)
                means, terms = self._conditioned(factors, points.take(members[part], axis=1), dtype)
                yield Piece(members[part], weights[part].astype(dtype), means, terms)

    def _conditioned(self, factors: Iterable[_Factor], points: Array, dtype: type) -> tuple[Array, Array]:
        """The `means` and the `terms` of a piece."""
        layers = self._layer_count
        count = points.shape[1]
        means: Array = np.empty((layers, len(self.draws), count), dtype)
        terms: Array = np.empty((len(self._nodes), layers, layers, count), dtype)
        for node, factor, covariance in zip(self._nodes, factors, terms, strict=True):
            whitened = _whitened_covariances(node, factor, points)
            values: Array = factor.values.astype(dtype, copy=False)
            for layer in range(layers):
                means[layer, node.members] = values @ blas.in_precision(whitened[layer], means.dtype)
                for other in range(layer + 1):
                    explained = np.einsum("rn,rn->n", whitened[layer], whitened[other])
                    covariance[layer, other] = covariance[other, layer] = (
                        node.root[layer] @ node.root[other] - explained
                    )
        return means, terms.reshape(-1, count)

    def _rows(self, patch: Patch) -> _Rows:
        plots = self._plots
        layers = self._layer_count
        knots = patch.knots if self.model.process.taper is None else np.arange(self.model.knots.shape[1])
        starts = np.searchsorted(plots.outcomes, np.arange(len(patch.plots)))
        rows = np.concatenate([start + chosen for start, chosen in zip(starts, patch.plots, strict=True)])
        numbers = plots.plots[rows]
        first, second = np.nonzero(numbers[:, None] == numbers)
        knot_rows = layers * len(knots)
        points = np.hstack([self.model.knot_points[:, knots]] * layers + [plots.points[:, numbers]])
        return _Rows(
            np.ascontiguousarray(points),
            np.hstack([np.repeat(np.eye(layers), len(knots), axis=1), plots.multipliers[:, rows]]),
            np.hstack([self._knot_layers[..., knots].reshape(len(self.draws), -1), plots.observed(rows).T]),
            np.repeat([1 + KNOT_JITTER, 1 + PLOT_JITTER], [knot_rows, len(rows)]),
            (knot_rows + first, knot_rows + second),
            (plots.outcomes[rows[first]], plots.outcomes[rows[second]]),
        )

    def _factors(self, patch: Patch) -> Iterator[_Factor]:
        """The patch's factor at each node in turn."""
        rows = self._rows(patch)
        size = len(rows.jitters)
        for number, node in enumerate(self._nodes):
            correlations = [self._correlations(number, process, rows.points) for process in range(self._layer_count)]
            loads = node.root.T @ rows.multipliers
            by_process = np.empty((self._layer_count, size, size))
            for process, block in enumerate(by_process):
                self._correlations(number, process, rows.points, rows.same_plot)(rows.points, block)
            is_plain = loads.shape[0] == 1 and (loads == 1).all()
            covariance = by_process[0] if is_plain else np.einsum("pa,pab,pb->ab", loads, by_process, loads)
            covariance.ravel()[:: size + 1] *= rows.jitters
            covariance[rows.same_plot] += node.nugget[rows.outcomes]
            inverse = blas.invert_lower(blas.cholesky(covariance))
            yield _Factor(correlations, loads, inverse, rows.values[node.members] @ inverse.T)

    def _correlations(
        self, number: int, process: int, points: Array, same_plot: tuple[Array, Array] | None = None
    ) -> Fill:
        """One process's correlations with these points, at a node. A taper shrinks the part that the knots miss."""
        parent = self.model.kernel.from_knots(points, self._nodes[number].kernels[process])
        taper = self.model.process.taper
        if taper is None:
            return parent
        axes = self.model.space.axes
        basis_at = self._basis

        def tapered(others: Array, out: Array) -> None:
            parent(others, out)
            basis = basis_at(number, process)
            projected = basis.evaluate(points).T @ basis.evaluate(others)
            factors = taper_at(cdist(points[:axes].T, others[:axes].T), taper)
            if same_plot is not None:
                factors[same_plot] = 1.0
            out[:] = projected + factors * (out - projected)

        return tapered

    def _knot_basis(self, number: int, process: int) -> KnotBasis:
        return KnotBasis.at(self.model.kernel, self.model.knot_points, self._nodes[number].kernels[process])


def _whitened_covariances(node: _Node, factor: _Factor, points: Array) -> Array:
    """The (layers, rows, sites) covariances between a patch's whitened rows and the layers at these points."""
    by_process = np.empty((*factor.loads.shape, points.shape[1]))
    for correlations, loads, block in zip(factor.correlations, factor.loads, by_process, strict=True):
        correlations(points, block)
        if (loads != 1).any():
            block *= loads[:, None]
        blas.multiply_lower(factor.inverse, block)
    return by_process if len(by_process) == 1 else np.tensordot(node.root, by_process, 1)


def _parameters(draws: Draws) -> Array:
    """The (draws, parameters) that the kriging depends on: the kernels', then A's, then the nugget's root's."""
    roots = draws.roots
    relative = [_unbounded(matrices / roots[:, :1, :1]) for matrices in (roots, draws.nugget_at_plots)]
    return np.hstack([*(process.kernel for process in draws.processes), *relative])


def _node(draws: Draws, parameters: Array, members: Array) -> _Node:
    """The inverse of `_parameters`, for one row of them."""
    layers = len(draws.processes)
    kernel_size = layers * draws.processes[0].kernel.shape[1]
    kernels, root, nugget = np.split(parameters, [kernel_size, kernel_size + layers**2])
    nugget_root = _triangular(nugget)
    return _Node(members, kernels.reshape(layers, -1), _triangular(root), nugget_root @ nugget_root.T)


def _unbounded(roots: Array) -> Array:
    """Lower triangular matrices as unbounded numbers: the log of each row's length, and its slopes to the diagonal."""
    diagonals = np.maximum(np.diagonal(roots, axis1=1, axis2=2), 1e-100)[..., None]
    lengths = np.maximum(np.linalg.norm(roots, axis=2, keepdims=True), 1e-100)
    return np.where(np.eye(roots.shape[1]), np.log(lengths), np.arcsinh(roots / diagonals)).reshape(len(roots), -1)


def _triangular(parameters: Array) -> Array:
    """The inverse of `_unbounded`, for one matrix."""
    square = parameters.reshape(round(len(parameters) ** 0.5), -1)
    directions = np.eye(len(square)) + np.tril(np.sinh(square), -1)
    return np.asarray(directions * (np.exp(square.diagonal()) / np.linalg.norm(directions, axis=1))[:, None])
