"""Matheron's rule for w(s) = A(s) v(s), where the entries of A have simulated surfaces as the processes v do.

Given a draw's knot values of A, the model is linear in those of v. Its columns hold the mean of A at each plot, and its
residual is all that the knots miss of the product, whether of v or of A.

The notation is that of `absorption`. The columns differ too much between draws to share a gain. But given all else in a
draw, its effects are normal, with a mean and a precision that one pass over the plots gives. So each draw has its own
gain G, and its own deviation from that mean.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.model.training_data import PlotColumns
from ppdist.prediction.mixing import local_roots
from ppdist.prediction.simulation.absorption import effects_of, shrinkage
from ppdist.prediction.simulation.conditioning import Conditioning, Correction
from ppdist.solver.columns import apply, product, whitened_gram
from ppdist.solver.linear_gaussian import Conditional, unexplained
from ppdist.solver.plots import GaussianPlots, whole_prior
from ppdist.solver.projection import Projection

_HELD_VALUES = 32_000_000  # of the surfaces at all plots, in the draws that are held at a time, which is 128 MB
_BLOCK = 4096  # plots at a time, at which a surface's 500 draws take 8 MB
# What the knots miss of A multiplies the projection of v, which at the pixels has been changed. The second pass gives
# the plots that change too. What is then left is of the third order in the residuals.
_PASSES = 2


class _DrawAtPlots(NamedTuple):
    """One draw's linear model of q outcomes at n plots."""

    projection: Projection  # whose columns are H
    variances: Array  # (q, q, n): V
    residuals: Callable[[Array], Array]  # gives the (q, n) simulated r, after a change of the solver's unknowns


class LocalConditioning(Conditioning):
    def given(self, plots: PlotColumns) -> list[Correction]:
        model = self.model
        (correction,) = self.without_plots()
        gaussian = GaussianPlots.of(plots.sites(model), plots.outcomes(model), model.loading)
        effects = effects_of(self.draws)
        roots = self.draws.roots
        changes = np.empty(effects.shape)
        held = max(_HELD_VALUES // gaussian.count // len(correction.at_knots), 1)
        for start in range(0, len(effects), held):
            surfaces = self._surfaces_at(gaussian.sites, slice(start, start + held))
            for draw, at_plots in enumerate(np.moveaxis(surfaces, -1, 0), start):
                own = self._at_plots(gaussian, draw, roots[draw], at_plots, correction.at_knots[..., draw])
                changes[draw] = self._change(gaussian, draw, effects[draw], own)
        return [correction._replace(absorbed=changes)]

    def _surfaces_at(self, points: Array, draws: slice) -> Array:
        (surfaces,) = self.surfaces
        starts = range(0, points.shape[1], _BLOCK)
        return np.concatenate([surfaces(points[:, start : start + _BLOCK])[..., draws].copy() for start in starts], 1)

    def _at_plots(self, plots: GaussianPlots, draw: int, root: Array, surfaces: Array, at_knots: Array) -> _DrawAtPlots:
        """`root` is the draw's A, and its `surfaces` at the plots and `at_knots` have a row for each field."""
        count = len(root)
        projection, missed = self._projected(plots, draw, root, surfaces, at_knots)
        means, variances, simulated = self._roots(plots, draw, root, surfaces[count:], at_knots[count:])
        trends = np.broadcast_to(np.eye(count)[..., None], means.shape)
        projection = replace(projection, columns=replace(projection.columns, mixing=np.hstack([means, trends])))
        assert projection.residual is not None and projection.missed is not None

        knot_values = [process.knot_values[draw] for process in self.draws.processes]
        projected = self._kriged(projection, np.array(knot_values))
        due_to_entries = apply(variances, projected**2 + projection.missed)

        def residuals(change: Array) -> Array:
            changed = projected + projection.columns.components(change)[:count]
            return apply(simulated, changed + missed) - apply(means, changed)

        return _DrawAtPlots(projection, projection.residual + np.eye(count)[..., None] * due_to_entries, residuals)

    def _roots(
        self, plots: GaussianPlots, draw: int, centre: Array, surfaces: Array, at_knots: Array
    ) -> tuple[Array, Array, Array]:
        """A at the plots, as (q, q, n): its means and variances given its knot values, and its simulated values."""
        entries = self.draws.entries
        shared = entries[0].basis(self.model, draw)  # the entries have one range
        basis = shared.evaluate(plots.sites)
        projected = np.array([entry.knot_values[draw] for entry in entries]) @ shared.inverse.T @ basis
        missed = np.outer([entry.sigma2[draw] for entry in entries], unexplained(basis))
        simulated = local_roots(centre, projected + surfaces - at_knots @ shared.inverse.T @ basis)

        rows, columns = np.tril_indices(len(centre))
        is_lognormal = (rows == columns)[:, None]
        means = local_roots(centre, projected + is_lognormal * missed / 2)
        variances = np.zeros(means.shape)
        variances[rows, columns] = np.where(is_lognormal, means[rows, columns] ** 2 * np.expm1(missed), missed)
        return means, variances, simulated

    def _projected(
        self, plots: GaussianPlots, draw: int, root: Array, surfaces: Array, at_knots: Array
    ) -> tuple[Projection, Array]:
        """The draw's projection, and the (processes, n) residuals of its surfaces for processes of variance 1."""
        processes = self.draws.processes
        kernels = np.array([process.kernel[draw] for process in processes])
        projection = Projection.of(self.model, plots, root, kernels)
        count = len(root)
        return projection, surfaces[:count] / root.diagonal()[:, None] - self._kriged(projection, at_knots[:count])

    @staticmethod
    def _kriged(projection: Projection, knot_values: Array) -> Array:
        """Carry the processes' (processes, knots) values to the plots, scaled to processes of variance 1."""
        columns = projection.columns
        parts = zip(projection.bases, knot_values, columns.spans, strict=False)
        kriged = np.array([basis.inverse @ values @ columns.values[span] for basis, values, span in parts])
        return np.asarray(kriged / projection.root.diagonal()[:, None])

    def _change(self, plots: GaussianPlots, draw: int, effects: Array, own: _DrawAtPlots) -> Array:
        """What to add to one draw's `effects`."""
        columns = own.projection.columns
        nugget = self.draws.nugget[draw] @ self.draws.nugget[draw].T
        gram, weights = whitened_gram(columns, own.variances + nugget[..., None], plots.seen, plots.residuals)
        posterior = Conditional.of(gram, whole_prior(self.model, plots, self.draws.term_variances[draw]))
        deviation = posterior.root.T @ (own.projection.unknowns(effects) - np.concatenate(posterior.sample(None)))
        whitening = blas.invert_lower(posterior.root)
        triangle = np.tril(columns.gram(product(product(weights, own.variances), weights)))[:-1, :-1]
        white_spread = triangle + np.tril(triangle, -1).T
        taken_out = shrinkage(deviation, whitening @ white_spread @ whitening.T)
        change = np.zeros(len(effects))
        for _ in range(_PASSES):
            simulated = columns.gather(apply(weights, own.residuals(change)))
            change = whitening.T @ (taken_out - whitening @ simulated)
        return own.projection.changes(change)
