"""Matheron's rule for w(s) = A(s) v(s), where the entries of A have simulated surfaces as the processes v do.

Given a draw's knot values of A, the model is linear in those of v. Its columns hold the mean of A at each plot, and its
residual is all that the knots miss of the product, whether of v or of A.
"""

from dataclasses import replace

import numpy as np

from ppdist.core.jit import Array
from ppdist.prediction.mixing import local_roots
from ppdist.prediction.simulation.drawwise import DrawAtPlots, DrawwiseConditioning
from ppdist.solver.columns import apply
from ppdist.solver.linear_gaussian import unexplained
from ppdist.solver.plots import GaussianPlots


class LocalConditioning(DrawwiseConditioning):
    # What the knots miss of A multiplies the projection of v, which at the pixels has been changed. The second pass
    # gives the plots that change too. What is then left is of the third order in the residuals.
    passes = 2

    def _at_plots(self, plots: GaussianPlots, draw: int, root: Array, surfaces: Array, at_knots: Array) -> DrawAtPlots:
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

        return DrawAtPlots(projection, projection.residual + np.eye(count)[..., None] * due_to_entries, residuals)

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
