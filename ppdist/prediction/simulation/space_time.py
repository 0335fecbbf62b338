"""Matheron's rule for a space-time model, whose knots and plots have times of their own."""

from collections.abc import Sequence

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.model.kernels.space_time import SpaceTimeKernel
from ppdist.model.kernels.spatial import JITTER, correlation_matrix
from ppdist.model.knots.geometry import distinct
from ppdist.model.training_data import PlotColumns
from ppdist.prediction.draws import Draws
from ppdist.prediction.interpolation.snapping import members_of
from ppdist.prediction.simulation.absorption import absorbed_change
from ppdist.prediction.simulation.central_fit import central_draw
from ppdist.prediction.simulation.conditioning import Conditioning, Correction
from ppdist.prediction.simulation.forecast import KnotSeries
from ppdist.prediction.simulation.history import History, Persistence
from ppdist.prediction.simulation.surfaces import at_timed_knots

_ROUNDING = 100 * JITTER  # above what the jitter and rounding omit of the variance at an anchor


class SpaceTimeConditioning(Conditioning):
    """One set of knot values serves all times, so both times of a change have the same correction."""

    def without_plots(self) -> list[Correction]:
        linked = self.draws.plots
        if linked is None or linked.time is None:
            return [Correction(at_timed_knots(self.model, self.draws, self.surfaces, self.times))] * len(self.times)
        # A local residual is kriged from plots of any time, so the surfaces must go on to those.
        history = self._history(linked.time)
        return [Correction(self._at_knots(history), surfaces=history)] * len(self.times)

    def given(self, plots: PlotColumns) -> list[Correction]:
        plot_times = plots.sites(self.model)[-1]
        history = self._history(plot_times)
        at_knots = self._at_knots(history)
        change = absorbed_change(self.model, self.draws, history, at_knots, plots, history.omitted(plot_times))
        return [Correction(at_knots, change)] * len(self.times)

    def with_forecasts(self, corrections: list[Correction], at_times: Sequence[Draws]) -> list[Correction]:
        """Only in a separable kernel does the last time say all that the earlier ones do."""
        rows = _knots_by_time(self.model.knot_points)
        if rows is None or self._kernel.separated is None:
            return corrections
        knots = self.model.knot_points
        processes = self.draws.processes
        centre = central_draw(self.draws)
        series = KnotSeries(
            kernel=self._kernel.in_space,
            parameters=np.array([self._kernel.separated(process.kernel[centre])[1] for process in processes]),
            persistence=self._persistence,
            places=knots[:-1].take(rows[0], axis=1),
            times=knots[-1, rows[:, 0]],
            values=np.array([(each.knot_values / np.sqrt(each.sigma2)[:, None])[:, rows] for each in processes]),
        )
        for number, (time, free) in enumerate(zip(self.times, self.surfaces, strict=True)):
            start = series.last_before(time)
            if start is not None:
                ends = corrections[number].at_knots[:, rows[start]], free(series.places, np.float64)
                surfaces = series.forecast(free, time - series.times[start], *ends)
                corrections[number] = corrections[number]._replace(surfaces=surfaces)
        return corrections

    @property
    def _persistence(self) -> Persistence:
        kernels = np.array([process.kernel for process in self.draws.processes])
        return Persistence(lambda lags, parameters: self._kernel.at_lags(lags, parameters)[0], kernels)

    @property
    def _kernel(self) -> SpaceTimeKernel:
        assert isinstance(self.model.kernel, SpaceTimeKernel)
        return self.model.kernel

    def _history(self, plot_times: Array) -> History:
        """The knots together count as much as the plots, and each time by its correlation with the total's."""
        persistence = self._persistence
        times = np.array(self.times, float)
        groups = plot_times, self.model.knot_points[-1]
        wanted = np.concatenate(groups)
        shares = np.concatenate([np.full(len(group), 1 / len(group)) for group in groups])
        nearness = persistence.typical(times[:, None] - wanted).max(axis=0)
        return History.of(persistence, self.sources, times, wanted, shares * nearness)

    def _at_knots(self, history: History) -> Array:
        return np.asarray(history(self.model.knot_points, np.float64) + self._omitted_at_knots(history))

    def _omitted_at_knots(self, history: History) -> Array:
        """Draw the (processes, knots, draws) rest of the surfaces, at the knots whose times are no anchors."""
        knots = self.model.knot_points
        values = np.zeros((len(self.draws.processes), knots.shape[1], len(self.draws)))
        rows = np.flatnonzero(~np.isin(knots[-1], history.anchors))
        if not len(rows):
            return values
        times = knots[-1, rows]
        at_one_time = np.vstack([knots[:-1, rows], np.zeros(len(rows))])
        loads = history.loads(times)
        rng = np.random.default_rng([history.seed, 3])
        for k, process in enumerate(self.draws.processes):
            scores = np.sqrt(process.sigma2) * rng.standard_normal((len(rows), len(self.draws)))
            kernels, labels = np.unique(process.kernel, axis=0, return_inverse=True)
            for parameters, members in zip(kernels, members_of(labels.ravel()), strict=True):
                own_loads = loads[k, members[0]]
                in_time = self._kernel.at_lags(times[:, None] - times, parameters)[0] - own_loads.T @ own_loads
                covariance = correlation_matrix(self._kernel, at_one_time, parameters) * in_time
                factor = blas.cholesky(covariance + _ROUNDING * np.eye(len(rows)))
                values[k][np.ix_(rows, members)] = factor @ scores[:, members]
        return values


def _knots_by_time(knots: Array) -> Array | None:
    """The (times, places) numbers of the knots, if the same places have one at each time."""
    times = len(np.unique(knots[-1]))
    if times * distinct(knots[:-1]).shape[1] != knots.shape[1]:
        return None
    return np.asarray(np.lexsort(knots).reshape(times, -1))
