"""A chart for several Gaussian outcomes, by the total of their noise and the nugget's share in it.

At a typical plot, the knots or neighbours miss a share m of each process. That adds the covariance L L', with
L = A diag(√m), to the nugget's R R'. Data fix the sum sharply and its split only loosely. They also fix L far better
than A, whose column for a process grows with that process's range. A position has the variances and correlations of
A A' instead, in which both ridges are bent.

A point has the layout of a position. A triangular matrix has the logs of its squared diagonal in the place of the
variances, and its other entries in the place of the correlations.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.targets.bounds import confine
from ppdist.inference.targets.chart import CurvedChart
from ppdist.inference.targets.straightening import Straightening, free_variances, unsqueezed


@dataclass(frozen=True)
class Places:
    """Where a covariance matrix is in a position."""

    variances: Array
    correlations: Array  # it is empty if the matrix is diagonal

    @functools.cached_property
    def below(self) -> tuple[Array, Array]:
        """The rows and the columns of the correlations."""
        return np.tril_indices(len(self.variances) if len(self.correlations) else 0, -1)

    def triangles(self, points: Array) -> Array:
        """The (n, q, q) triangular matrices that (n, d) points hold here."""
        matrices = np.exp(points[:, self.variances, None] / 2) * np.eye(len(self.variances))
        matrices[:, *self.below] = points[:, self.correlations]
        return matrices

    def put_triangles(self, matrices: Array, points: Array) -> None:
        points[:, self.variances] = 2 * np.log(_diagonal(matrices))
        points[:, self.correlations] = matrices[:, *self.below]

    def roots(self, log_variances: Array, positions: Array) -> Array:
        """The (n, q, q) Cholesky factors that have the correlations of (n, d) positions, as in `Covariance`."""
        size = len(self.variances)
        free = np.zeros((len(positions), size, size))
        free[:, *self.below] = positions[:, self.correlations]
        remaining = np.cosh(free) / np.cumprod(np.cosh(free), axis=2)
        return np.exp(log_variances / 2)[..., None] * (np.tanh(free) + np.eye(size)) * remaining

    def put_correlations(self, roots: Array, positions: Array) -> tuple[Array, Array]:
        """Invert `roots`. Returns the log variances, and the log volume of the map from the roots' own numbers."""
        rows, columns = self.below
        to_the_right = np.cumsum(roots[..., ::-1] ** 2, axis=2)[..., ::-1]
        free = np.arcsinh(roots[:, rows, columns] / np.sqrt(to_the_right[:, rows, columns + 1]))
        positions[:, self.correlations] = free
        log_variances = np.log(to_the_right[..., 0])
        return log_variances, np.log(np.cosh(free)) @ (rows - columns - 1) - log_variances[:, rows].sum(axis=1) / 2


@dataclass(frozen=True)
class VarianceShares(CurvedChart):
    """Each outcome has the log of L² + R² and the log of R² / L², on the diagonals. The rest of L and R stays."""

    straightening: Straightening
    has_straight_layers: bool  # whether a position has the processes' shapes straightened, and not only the nugget
    ranges: Array  # the place of each process's range
    range_bounds: Sequence[tuple[float, float]]  # of each log relative range
    layers: Places
    nugget: Places

    @functools.cached_property
    def blocks(self) -> Array:
        return np.column_stack([self.ranges, self.nugget.variances])

    def points(self, positions: Array) -> Array:
        log_missed, offsets = self._of_ranges(positions)
        of_layers = positions[:, self.layers.variances]
        if self.has_straight_layers:
            of_layers = self._log_variances(of_layers)
        missed_root = self.layers.roots(of_layers - offsets, positions) * np.exp(log_missed / 2)[:, None]
        nugget_root = self.nugget.roots(self._log_variances(positions[:, self.nugget.variances]), positions)
        total, ratio = self._joined(missed_root, nugget_root)
        points = positions.copy()
        self.layers.put_triangles(total, points)
        self.nugget.put_triangles(ratio, points)
        return points

    def positions(self, points: Array) -> tuple[Array, Array]:
        knee = self.straightening.knee
        log_missed, offsets = self._of_ranges(points)
        missed_root, nugget_root, volumes = self._split(self.layers.triangles(points), self.nugget.triangles(points))
        volumes -= log_missed[:, self.layers.below[1]].sum(axis=1) / 2
        positions = points.copy()

        of_layers, of_map = self.layers.put_correlations(missed_root / np.exp(log_missed / 2)[:, None], positions)
        volumes += of_map
        of_layers += offsets
        if self.has_straight_layers:
            of_layers, log_slopes = free_variances(of_layers, knee)
            volumes += log_slopes.sum(axis=1)
        positions[:, self.layers.variances] = of_layers

        of_nugget, of_map = self.nugget.put_correlations(nugget_root, positions)
        positions[:, self.nugget.variances], log_slopes = free_variances(of_nugget, knee)
        return positions, volumes + of_map + log_slopes.sum(axis=1)

    def _log_variances(self, free: Array) -> Array:
        return np.asarray(np.log(self.straightening.knee * np.logaddexp(0, free)))

    def _of_ranges(self, points: Array) -> Array:
        """The (2, n, q) log of each m, and what a position adds to the log variance of each layer."""
        at_range = functools.cache(self._at_range)  # differences leave most ranges as they are
        rows = [list(map(at_range, row, self.range_bounds)) for row in points[:, self.ranges].tolist()]
        return np.moveaxis(np.array(rows), 2, 0)

    def _at_range(self, free: float, bounds: tuple[float, float]) -> tuple[float, float]:
        offset = 0.0
        if self.has_straight_layers:
            free = unsqueezed(free)
            offset = self.straightening.log_missed_share(free) + free
        log_range, _ = confine(free, *bounds)
        return self.straightening.log_missed_share(log_range), offset - log_range

    def _joined(self, missed_root: Array, nugget_root: Array) -> tuple[Array, Array]:
        """The two triangular matrices of a point, from L and R."""
        missed = _diagonal(missed_root)
        nugget = _diagonal(nugget_root)
        return _with_diagonal(missed_root, np.hypot(missed, nugget)), _with_diagonal(nugget_root, nugget / missed)

    def _split(self, total: Array, ratio: Array) -> tuple[Array, Array, Array]:
        """Invert `_joined`, and add the log volume of that map."""
        missed = _diagonal(total) / np.hypot(1, _diagonal(ratio))
        return _with_diagonal(total, missed), _with_diagonal(ratio, missed * _diagonal(ratio)), np.zeros(len(total))


class MatrixShares(VarianceShares):
    """Where both matrices are full, every entry trades. A point has the Cholesky factor of their sum, and T = L⁻¹ R.

    Below its diagonal, T is divided by √(1 + T²) of the diagonal in its row and in its column, with which it grows.
    """

    def _joined(self, missed_root: Array, nugget_root: Array) -> tuple[Array, Array]:
        ratio = np.linalg.solve(missed_root, nugget_root)
        return missed_root @ _root_of_sum(ratio), ratio / _growth(ratio)

    def _split(self, total: Array, ratio: Array) -> tuple[Array, Array, Array]:
        rows, columns = self.layers.below
        growth = _growth(ratio)
        ratio = ratio * growth
        root_of_sum = _root_of_sum(ratio)
        missed_root = np.tril(total @ np.linalg.inv(root_of_sum))
        slopes = growth[:, rows, columns] * _diagonal(missed_root)[:, rows] / _diagonal(root_of_sum)[:, columns]
        return missed_root, missed_root @ ratio, np.log(slopes).sum(axis=1)


def _root_of_sum(ratio: Array) -> Array:
    """The Cholesky factor of I + T T'."""
    return np.linalg.cholesky(np.eye(ratio.shape[1]) + ratio @ ratio.swapaxes(1, 2))


def _growth(ratio: Array) -> Array:
    lengths = np.hypot(1, _diagonal(ratio))
    return _with_diagonal(lengths[:, :, None] * lengths[:, None], np.ones(lengths.shape))


def _diagonal(matrices: Array) -> Array:
    return np.diagonal(matrices, axis1=1, axis2=2)


def _with_diagonal(matrices: Array, diagonals: Array) -> Array:
    return np.where(np.eye(matrices.shape[1], dtype=bool), diagonals[:, None], matrices)
