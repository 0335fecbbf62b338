"""Matheron's rule for Gaussian outcomes whose columns at the plots differ too much between draws to share a gain.

The notation is that of `absorption`. Given all else in a draw, its effects are normal, with a mean and a precision that
one pass over the plots gives. So each draw has its own gain G, and its own deviation from that mean.
"""

from typing import NamedTuple

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.model.training_data import PlotColumns
from ppdist.prediction.simulation.absorption import effects_of, exchanged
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
    residuals: Array  # (q, n): the simulated r


class DrawwiseConditioning(Conditioning):
    """Serves moving knots as it is."""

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
        """`root` is the draw's A, and its `surfaces` at the plots and `at_knots` have a row for each process."""
        projection, missed = self._projected(plots, draw, root, surfaces, at_knots)
        assert projection.residual is not None
        return DrawAtPlots(projection, projection.residual, root @ missed)

    def _projected(
        self, plots: GaussianPlots, draw: int, root: Array, surfaces: Array, at_knots: Array
    ) -> tuple[Projection, Array]:
        """The draw's projection, and the (processes, n) residuals of its surfaces, scaled to processes of variance 1."""
        processes = self.draws.processes
        knots = None if processes[0].knots is None else processes[0].knots[draw]
        kernels = np.array([process.kernel[draw] for process in processes])
        projection = Projection.of(self.model, plots, root, kernels, knots)
        columns = projection.columns
        projected = [
            basis.inverse @ values @ columns.values[span]
            for basis, values, span in zip(projection.bases, at_knots, columns.spans, strict=False)
        ]
        return projection, (surfaces[: len(root)] - projected) / root.diagonal()[:, None]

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
        simulated = columns.gather(apply(weights, own.residuals))
        change = exchanged(deviation, whitening @ white_spread @ whitening.T, whitening @ simulated)
        return own.projection.changes(whitening.T @ change)
