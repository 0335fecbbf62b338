"""Any number of latent processes at the plots, as low-rank terms of the linear predictors, and derivatives by them.

The unknowns x are in the solver's order and terms: every process's whitened knot values z, then every predictor's γ.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.model.frozen import FrozenModel
from ppdist.solver.basis import KnotBasis
from ppdist.solver.columns import Columns, Spread, product
from ppdist.solver.linear_gaussian import unexplained
from ppdist.solver.plots import JointPlots


@dataclass(frozen=True)
class Projection:
    plots: JointPlots
    root: Array  # A
    bases: list[KnotBasis]
    columns: Columns
    missed: Array | None  # (k, n): the share of each process's variance that the knots miss, if that is kept

    @classmethod
    def of(cls, model: FrozenModel, plots: JointPlots, root: Array, kernels: Array) -> "Projection":
        """`kernels` holds each process's parameters."""
        count, m, (predictors, _, places) = len(root), model.knots.shape[1], plots.multipliers.shape
        values = np.empty((count * m + len(plots.columns), plots.sites.shape[1]))
        values[count * m :] = plots.columns
        bases = [KnotBasis.at(model.kernel, model.knot_points, parameters) for parameters in kernels]
        blocks = [basis.fill(plots.sites, values[k * m : (k + 1) * m]) for k, basis in enumerate(bases)]
        keeps = model.process.has_white_residual
        own = np.broadcast_to(np.eye(predictors)[..., None], (predictors, predictors, places))
        columns = Columns(values, [m] * count + plots.widths, np.concatenate([root.T @ plots.multipliers, own], axis=1))
        return cls(plots, root, bases, columns, np.array(list(map(unexplained, blocks))) if keeps else None)

    @property
    def size(self) -> int:
        return len(self.columns.values)

    @property
    def knot_count(self) -> int:
        """Of all processes together."""
        return self.size - len(self.plots.columns)

    @property
    def _loads(self) -> Array:
        """Z A: (q, k, n), or (q, k, 1)."""
        return self.columns.mixing[:, : len(self.root)]

    @property
    def residual(self) -> Array | None:
        """(q, q, n): the covariance of what the knots miss."""
        return None if self.missed is None else np.einsum("jkn,lkn->jln", self._loads * self.missed, self._loads)

    @functools.cached_property
    def residual_variances(self) -> Array | None:
        """Its diagonal."""
        return None if self.missed is None else np.einsum("jkn,kn->jn", self._loads**2, self.missed, order="C")

    def effects(self, unknowns: Array) -> Array:
        """The layers at the knots, and then β: these mean the same whatever the kernel parameters."""
        return np.append(np.zeros(self.knot_count), self.plots.least_squares) + self.changes(unknowns)

    def changes(self, unknowns: Array) -> Array:
        """The linear part of `effects`. It also takes a matrix, with the unknowns along its first axis."""
        changes = np.concatenate([unknowns[: self.knot_count], self.plots.rotation @ unknowns[self.knot_count :]])
        for basis, own in zip(self.bases, self.columns.parts, strict=False):
            changes[own] = basis.factor @ unknowns[own]
        changes[: self.knot_count] = (self.root @ self._by_process(changes)).reshape(changes[: self.knot_count].shape)
        return changes

    def unknowns(self, effects: Array) -> Array:
        at_knots = blas.solve_lower(self.root, self._by_process(effects).copy())
        z = [blas.solve_vector(basis.factor, row) for basis, row in zip(self.bases, at_knots, strict=True)]
        beta = effects[self.knot_count :]
        return np.concatenate([*z, np.linalg.solve(self.plots.rotation, beta - self.plots.least_squares)])

    def _by_process(self, values: Array) -> Array:
        """The knots' part, with a row for each process."""
        part = values[: self.knot_count]
        return part.reshape(len(self.root), part.size // max(len(self.root), 1))

    def pull_back(
        self, pairs: Sequence[tuple[Array, Array]], weights: Array, spread: Spread, by_residual: Array
    ) -> tuple[Array, Array]:
        """The derivatives by A and by the kernels' parameters, of a marginal likelihood whose differential is

            Σ s' dH x - tr(Σ H' W dH) + tr(`by_residual` d`residual`)

        `pairs` holds each slope s, of shape (q, n), with its x. `spread` is Σ's, for these weights, and is used up.
        """
        count, columns = len(self.root), self.columns
        by_loads = -product(weights, spread.cross[:, :count])
        by_loads += sum(slope[:, None] * columns.components(unknowns)[:count] for slope, unknowns in pairs)
        if self.missed is not None:
            loaded = product(by_residual, self._loads)
            by_loads += 2 * loaded * self.missed
            by_missed = np.einsum("jkn,jkn->kn", self._loads, loaded)
        slopes = np.array([columns.unmix(slope) for slope, _ in pairs])
        directions, by_kernels = np.transpose([unknowns for _, unknowns in pairs]), []
        for k, (basis, own) in enumerate(zip(self.bases, columns.parts, strict=False)):
            by_basis = np.subtract(directions[own] @ slopes[:, k], spread.pull[own], out=spread.pull[own])
            if self.missed is not None:
                by_basis -= 2 * by_missed[k] * columns.values[own]
            by_kernels.append(basis.pull_back(self.plots.sites, columns.values[own], by_basis))
        return np.einsum("jen,jkn->ek", self.plots.multipliers, by_loads), np.array(by_kernels)
