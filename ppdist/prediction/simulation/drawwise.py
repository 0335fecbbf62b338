"""Matheron's rule for Gaussian outcomes whose columns at the plots differ too much between draws to share a gain.

The notation is that of `absorption`. Given all else in a draw, its effects are normal, with a mean and a precision that
one pass over the plots gives. So each draw has its own gain G, and its own deviation from that mean.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.model.training_data import PlotColumns
from ppdist.prediction.simulation.absorption import effects_of, shrinkage
from ppdist.prediction.simulation.conditioning import Conditioning, Correction
from ppdist.solver.columns import apply, product, whitened_gram
from ppdist.solver.linear_gaussian import Conditional
from ppdist.solver.plots import GaussianPlots, whole_prior
from ppdist.solver.projection import Projection

_HELD_VALUES = 32_000_000  # of the surfaces at all plots, in the draws that are held at a time, which is 128 MB
_BLOCK = 4096  # plots at a time, at which a surface's 500 draws take 8 MB


class DrawAtPlots(NamedTuple):
    """One draw's linear model of q outcomes at n plots."""

    projection: Projection  # whose columns are H
    variances: Array  # (q, q, n): V
    residuals: Callable[[Array], Array]  # gives the (q, n) simulated r, after a change of the solver's unknowns


class DrawwiseConditioning(Conditioning):
    """For knots that move, and the base for any other model whose draws each need their own gain."""

    # Of the iteration that finds the change. One is exact if r does not depend on the effects.
    passes: ClassVar[int] = 1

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

    def _at_plots(self, plots: GaussianPlots, draw: int, root: Array, surfaces: Array, at_knots: Array) -> DrawAtPlots:
        """`root` is the draw's A, and its `surfaces` at the plots and `at_knots` have a row for each field."""
        projection, missed = self._projected(plots, draw, root, surfaces, at_knots)
        assert projection.residual is not None
        return DrawAtPlots(projection, projection.residual, lambda change: root @ missed)

    def _projected(
        self, plots: GaussianPlots, draw: int, root: Array, surfaces: Array, at_knots: Array
    ) -> tuple[Projection, Array]:
        """The draw's projection, and the (processes, n) residuals of its surfaces for processes of variance 1."""
        processes = self.draws.processes
        knots = None if processes[0].knots is None else processes[0].knots[draw]
        kernels = np.array([process.kernel[draw] for process in processes])
        projection = Projection.of(self.model, plots, root, kernels, knots)
        count = len(root)
        return projection, surfaces[:count] / root.diagonal()[:, None] - self._kriged(projection, at_knots[:count])

    @staticmethod
    def _kriged(projection: Projection, knot_values: Array) -> Array:
        """Carry the processes' (processes, knots) values to the plots, scaled to processes of variance 1."""
        columns = projection.columns
        parts = zip(projection.bases, knot_values, columns.spans, strict=False)
        kriged = np.array([basis.inverse @ values @ columns.values[span] for basis, values, span in parts])
        return np.asarray(kriged / projection.root.diagonal()[:, None])

    def _change(self, plots: GaussianPlots, draw: int, effects: Array, own: DrawAtPlots) -> Array:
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
        for _ in range(self.passes):
            simulated = columns.gather(apply(weights, own.residuals(change)))
            change = whitening.T @ (taken_out - whitening @ simulated)
        return own.projection.changes(change)
