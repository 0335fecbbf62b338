"""Matheron's rule for a dynamic model, whose estimate at one step has absorbed residuals from all steps.

The notation is that of `absorption`. Only the effects of the total's own steps are changed, so the gain G is needed
only for them. Kalman smoothing gives it, at a cost that is linear in the steps. A forecast inherits the change of the
fitted step from which it goes on.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ppdist.core.jit import Array
from ppdist.model.kernels.space_time import persistence
from ppdist.model.training_data import PlotColumns
from ppdist.prediction.draws import Draws
from ppdist.prediction.kriging.dynamic import at_steps
from ppdist.prediction.simulation.absorption import MissedSurfaces, effects_of, given_parameters, shrinkage
from ppdist.prediction.simulation.central_fit import central_draw
from ppdist.prediction.simulation.conditioning import Conditioning, Correction
from ppdist.prediction.simulation.forecast import KnotSeries
from ppdist.prediction.simulation.history import History, Persistence
from ppdist.prediction.simulation.surfaces import at_spatial_knots
from ppdist.prediction.state_space import StateSpace
from ppdist.solver.plots import GaussianPlots, whole_prior

# The steps that matter least keep their white residuals, as long as they cause no more than this round share of G V G'.
_LEFT_WHITE = 0.02
_SINGULAR = 1e-10  # relative to the largest: an eigenvalue of a correlation matrix that is only rounding
_BLOCK = 4096  # plots at a time, at which the residuals of 500 draws take 16 MB


class DynamicConditioning(Conditioning):
    def given(self, plots: PlotColumns) -> list[Correction]:
        model = self.model
        space = StateSpace(model, GaussianPlots.of(plots.sites(model), plots.outcomes(model), model.loading))
        steps = space.steps.index(np.array(self.times))
        nearest = steps.clip(0, space.steps.count - 1)
        fitted, numbers = np.unique(nearest, return_inverse=True)
        gain = _Gain.of(space, self.draws, fitted)

        effects = np.hstack([effects_of(at_step) for at_step in at_steps(model, self.draws, fitted.tolist(), 0)])
        deviations = gain.whitening @ given_parameters(effects.T, self.draws)
        white_spread, simulated = self._absorbed(space, gain, steps)
        change = gain.colouring @ (shrinkage(deviations, white_spread) - simulated)
        by_step = np.split(change.T, len(fitted), axis=1)

        corrections = []
        for correction, number, lag in zip(self.without_plots(), numbers, steps - nearest, strict=True):
            at_knots, of_beta = np.split(by_step[number], [model.knots.shape[1]], axis=1)
            carried = persistence(lag * space.steps.length, self.draws.time_range)[:, None]
            corrections.append(correction._replace(absorbed=np.hstack([carried * at_knots, of_beta])))
        return corrections

    def with_forecasts(self, corrections: list[Correction], at_times: Sequence[Draws]) -> list[Correction]:
        model, draws = self.model, self.draws
        steps = model.variation.steps
        assert steps is not None and draws.step_values is not None and draws.time_range is not None
        (process,) = draws.processes
        series = KnotSeries(
            kernel=model.kernel,
            parameters=process.kernel[None, central_draw(draws)],
            persistence=Persistence(persistence, draws.time_range[None]),
            places=model.knot_points,
            times=steps.length * np.arange(steps.count),
            values=draws.step_values[None] / np.sqrt(process.sigma2)[:, None, None],
        )
        for number, time in enumerate(steps.length * steps.index(np.array(self.times))):
            start = series.last_before(time)
            if start is not None:
                ends = draws.step_values[:, start].T[None], at_times[number].processes[0].knot_values.T[None]
                surfaces = series.forecast(self.surfaces[number], time - series.times[start], *ends)
                corrections[number] = corrections[number]._replace(surfaces=surfaces)
        return corrections

    def _absorbed(self, space: StateSpace, gain: "_Gain", steps: Array) -> tuple[Array, Array]:
        """The whitened G V G' and G r, for as much of r as is simulated."""
        plot_steps = space.steps.index(space.plots.sites[-1])
        influences = gain.missed * np.einsum("kn,kn->n", gain.matrix, gain.matrix)
        rows = np.flatnonzero(_matter(np.bincount(plot_steps, influences))[plot_steps])
        points = np.vstack([space.plots.sites[:-1], plot_steps * space.steps.length])
        rows = rows[np.lexsort(points[::-1, rows])]  # so that the visits to a plot are in one block

        white_spread = np.zeros((len(gain.matrix),) * 2)
        simulated = np.zeros((len(gain.matrix), len(self.draws)))
        if not len(rows):  # every plot is at a knot
            return white_spread, simulated
        residuals = self._residuals(steps * space.steps.length, points[-1, rows], influences[rows])
        for start in range(0, len(rows), _BLOCK):
            block = rows[start : start + _BLOCK]
            own = gain.matrix[:, block]
            white_spread += own * (gain.missed[block] * (1 - residuals.omitted(points[-1, block]))) @ own.T
            simulated += own @ residuals(points[:, block])[0]
        return white_spread, simulated

    def _residuals(self, times: Array, plot_times: Array, influences: Array) -> History:
        """Every step has the same knots, so the residual is a blend of what they miss of each independent surface."""
        model, draws = self.model, self.draws
        assert draws.time_range is not None
        history = History.of(
            Persistence(persistence, draws.time_range[None]), self.sources, times, plot_times, influences
        )
        missed = [MissedSurfaces(model, draws, z, at_spatial_knots(model, draws, z)) for z in history.sources]
        return replace(history, sources=missed)


def _matter(influences: Array) -> Array:
    """Flag all steps but those with the least influence, which together have at most `_LEFT_WHITE` of it."""
    order = np.argsort(influences, kind="stable")
    flags = np.empty(len(order), bool)
    flags[order] = np.cumsum(influences[order]) > _LEFT_WHITE * influences.sum()
    return flags


@dataclass(frozen=True)
class _Gain:
    """The gain at the central draw, for the effects of some fitted steps in turn, whitened by their precision."""

    matrix: Array  # (k, plots)
    missed: Array  # (plots,): V
    whitening: Array  # (k, effects). k is the smaller where two steps share a coefficient.
    colouring: Array  # (effects, k): its inverse

    @classmethod
    def of(cls, space: StateSpace, draws: Draws, steps: Array) -> "_Gain":
        model, plots = space.model, space.plots
        centre = central_draw(draws)
        at_centre = space.at(draws, centre)
        filtered = at_centre.filtered
        prior = whole_prior(model, plots, draws.term_variances[centre])
        precision = np.tril((filtered.gram + prior).matrix)[:-1, :-1]
        gamma_covariance = np.linalg.inv(precision + np.tril(precision, -1).T)

        # In the solver's terms, a step's effects are `of_state` times its state, plus `of_gamma` times γ.
        knots = model.knots.shape[1]
        of_state = block_diag(np.eye(knots), space.walk_directions)
        of_gamma = np.vstack([np.zeros((knots, len(precision))), np.eye(len(precision))])
        # Given γ, the mean of each state falls by `slopes` times γ, and its covariance with the effects is `cross`.
        slopes = filtered.smoothed(filtered.information[..., :-1])
        cross = np.concatenate([filtered.covariances_with(step, of_state.T) for step in steps], axis=2)
        by_gamma = np.vstack([of_gamma - of_state @ slopes[step] for step in steps])
        covariance = np.vstack([of_state @ cross[step] for step in steps]) + by_gamma @ gamma_covariance @ by_gamma.T
        whitening, colouring = _roots(covariance)

        matrix = np.empty((len(whitening), plots.count))
        through_gamma = whitening @ by_gamma @ gamma_covariance
        for step, rows in enumerate(space.step_rows):
            loads = at_centre.loads[:, rows]
            innovations = plots.columns[:, rows] - slopes[step].T @ loads
            matrix[:, rows] = whitening @ (cross[step].T @ loads) + through_gamma @ innovations
        matrix *= at_centre.weights
        to_effects = block_diag(*[draws.processes[0].basis(model, centre).factor, plots.rotation] * len(steps))
        return cls(matrix, at_centre.missed, np.linalg.solve(to_effects.T, whitening.T).T, to_effects @ colouring)


def _roots(covariance: Array) -> tuple[Array, Array]:
    """A matrix that whitens this covariance, which may be singular, and the one that restores it."""
    sds = np.sqrt(covariance.diagonal())
    variances, axes = np.linalg.eigh(covariance / sds / sds[:, None])
    kept = variances > _SINGULAR * variances[-1]
    lengths = np.sqrt(variances[kept])
    return (axes[:, kept] / lengths).T / sds, sds[:, None] * axes[:, kept] * lengths
