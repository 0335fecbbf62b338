"""Any number of latent processes at the plots, as low-rank terms of the linear predictors, and derivatives by them.

The linear predictors are X β + Z A v. The processes v are independent and have unit variance, the matrix A mixes them
into the *layers*, and Z says what each layer multiplies.

The *unknowns* are in the solver's terms: every process's whitened knot values z, and then every predictor's γ. The
*effects* are the same in the user's terms: the layers at the knots, and then β. A name like `by_x` is a derivative
by x.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.model.frozen import FrozenModel
from ppdist.solver.basis import KnotBasis
from ppdist.solver.columns import Columns, SiteCovariances, product
from ppdist.solver.linear_gaussian import unexplained
from ppdist.solver.plots import JointPlots


@dataclass(frozen=True)
class Projection:
    """The design of all unknowns at the plots, at one value of the covariance parameters."""

    plots: JointPlots
    root: Array  # A: (layers, k), lower triangular unless the processes are factors
    bases: list[KnotBasis]  # one for each process
    columns: Columns
    missed: Array | None  # (k, n): the share of each process's variance that the knots miss, if that is white noise

    @classmethod
    def of(
        cls, model: FrozenModel, plots: JointPlots, root: Array, kernels: Array, knots: Array | None = None
    ) -> "Projection":
        """Project the processes. `kernels` has a row of kernel parameters for each. The `knots` may be a draw's own."""
        processes = root.shape[1]
        m = model.knots.shape[1]
        values = np.empty((processes * m + len(plots.columns), plots.count))
        values[processes * m :] = plots.columns
        knots = model.knot_points if knots is None else knots
        bases = [KnotBasis.at(model.kernel, knots, parameters) for parameters in kernels]
        blocks = [basis.fill(plots.sites, values[k * m : (k + 1) * m]) for k, basis in enumerate(bases)]

        predictors, _, sites = plots.multipliers.shape
        identity = np.broadcast_to(np.eye(predictors)[..., None], (predictors, predictors, sites))
        mixing = np.concatenate([root.T @ plots.multipliers, identity], axis=1)
        missed = np.array([unexplained(block) for block in blocks]) if model.process.has_white_residual else None
        return cls(plots, root, bases, Columns(values, [m] * processes + plots.widths, mixing), missed)

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return len(self.columns.values)

    @property
    def knot_count(self) -> int:
        """The number of knot values of all processes together."""
        return self.size - len(self.plots.columns)

    @property
    def _loadings(self) -> Array:
        """Z A, of shape (q, k, n), or (q, k, 1) if it is the same everywhere."""
        return self.columns.mixing[:, : len(self.bases)]

    @property
    def residual(self) -> Array | None:
        """The (q, q, n) covariance of what the knots miss at each plot, if that is white noise."""
        if self.missed is None:
            return None
        return np.einsum("jkn,lkn->jln", self._loadings * self.missed, self._loadings)

    @functools.cached_property
    def residual_variances(self) -> Array | None:
        """The (q, n) diagonal of `residual`."""
        if self.missed is None:
            return None
        return np.einsum("jkn,kn->jn", self._loadings**2, self.missed, order="C")

    def effects(self, unknowns: Array) -> Array:
        """Turn unknowns into effects, which mean the same whatever the covariance parameters."""
        changes = self.changes(unknowns)
        changes[len(changes) - len(self.plots.least_squares) :] += self.plots.least_squares
        return changes

    def changes(self, unknowns: Array) -> Array:
        """Apply only the linear part of `effects`. It also takes a matrix, with the unknowns along its first axis."""
        knots = self.knot_count
        changes = np.concatenate([unknowns[:knots], self.plots.rotation @ unknowns[knots:]])
        for basis, span in zip(self.bases, self.columns.spans, strict=False):
            changes[span] = basis.factor @ unknowns[span]
        layers = self.root @ _in_rows(changes[:knots], len(self.bases))
        return np.concatenate([layers.reshape(-1 if layers.size else 0, *changes.shape[1:]), changes[knots:]])

    def unknowns(self, effects: Array) -> Array:
        """Invert `effects`."""
        layers, beta = np.split(effects, [len(effects) - len(self.plots.least_squares)])
        layers = _in_rows(layers, len(self.root))
        is_triangular = len(self.root) == len(self.bases) and not np.triu(self.root, 1).any()
        at_knots = blas.solve_lower(self.root, layers.copy()) if is_triangular else np.linalg.pinv(self.root) @ layers
        z = [blas.solve_vector(basis.factor, row) for basis, row in zip(self.bases, at_knots, strict=True)]
        return np.concatenate([*z, np.linalg.solve(self.plots.rotation, beta - self.plots.least_squares)])

    def pull_back(
        self, terms: Sequence[tuple[Array, Array]], weights: Array, covariances: SiteCovariances, by_residual: Array
    ) -> tuple[Array, Array]:
        """Return the derivatives by A and by the kernels' parameters, of a function whose differential is

            sum of s' dH x  -  tr(Σ H' W dH)  +  tr(`by_residual` d`residual`)

        H is the design of the unknowns, W the plots' `weights`, and Σ the unknowns' posterior covariance.
        `terms` holds each (q, n) slope s with its unknowns x. `covariances` must come from Σ and these `weights`, and
        is overwritten.
        """
        processes = len(self.root)
        columns = self.columns
        by_loadings = -product(weights, covariances.cross[:, :processes])
        by_loadings += sum(slope[:, None] * columns.components(unknowns)[:processes] for slope, unknowns in terms)
        if self.missed is not None:
            loaded = product(by_residual, self._loadings)
            by_loadings += 2 * loaded * self.missed
            by_missed = np.einsum("jkn,jkn->kn", self._loadings, loaded)

        slopes = np.array([columns.unmix(slope) for slope, _ in terms])
        directions = np.transpose([unknowns for _, unknowns in terms])
        by_kernels = []
        for k, (basis, span) in enumerate(zip(self.bases, columns.spans, strict=False)):
            by_basis = covariances.by_columns[span]
            np.subtract(directions[span] @ slopes[:, k], by_basis, out=by_basis)
            if self.missed is not None:
                by_basis -= 2 * by_missed[k] * columns.values[span]
            by_kernels.append(basis.pull_back(self.plots.sites, columns.values[span], by_basis))
        return np.einsum("jen,jkn->ek", self.plots.multipliers, by_loadings), np.array(by_kernels)


def _in_rows(at_knots: Array, count: int) -> Array:
    """Give each of `count` processes or layers a row of these values at the knots."""
    return at_knots.reshape(count, at_knots.size // max(count, 1))
