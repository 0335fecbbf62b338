"""Exact leave-one-out densities of the dynamic model, whose states are integrated out by Kalman smoothing."""

import functools
from collections.abc import Iterator

import numpy as np

from ppdist.assess.leave_one_out.gaussian import GaussianIntegration
from ppdist.assess.leave_one_out.integration import LeftOut
from ppdist.assess.leave_one_out.precision import PlotPrecisions
from ppdist.axes.steps import Steps
from ppdist.core.jit import Array
from ppdist.core.linalg.gram import Gram
from ppdist.model.kernels.space_time import persistence
from ppdist.prediction.draws import Draws
from ppdist.solver.kalman import Filtered
from ppdist.solver.linear_gaussian import unexplained
from ppdist.solver.residuals.registry import residual_of

_STEP_OVERHEAD = 4e6  # the operations that take as long as Python's work for one step


class Dynamic(GaussianIntegration):
    """A state holds the whitened knot values of one step, and then the walk of each evolving coefficient."""

    @property
    def operations(self) -> float:
        """Filtering and smoothing take about ten times the cube of a state's size at each step."""
        return super().operations + self._steps.count * (10.0 * self.model.knots.shape[1] ** 3 + _STEP_OVERHEAD)

    def __call__(self, draws: Draws, draw: int) -> LeftOut:
        model, plots = self.model, self.plots
        (process,) = draws.processes
        basis = np.empty((model.knots.shape[1], plots.sites.shape[1]))
        process.basis(model, draw).fill(plots.sites[:-1], basis)
        missed = residual_of(model.process).variance(process.sigma2[draw]) * unexplained(basis)
        weights = 1 / (draws.nugget[draw, 0, 0] ** 2 + missed)
        columns = plots.rows.columns.T

        def state_loads(rows: Array) -> Array:
            return np.vstack([basis[:, rows], self._walk_loads[:, rows]])

        grams = (
            Gram.of_whitened(
                np.ascontiguousarray(np.vstack([state_loads(rows), columns[rows].T]) * weights[rows] ** 0.5), 0.0
            )
            for rows in self._step_rows
        )
        filtered = Filtered.of(grams, self._steps.count, *self._transition(draws, draw))

        # With the states integrated out, the noise is correlated, and only the coefficients are left as unknowns.
        weighted = np.empty(columns.shape)
        known = np.empty(len(weights))
        for rows, (means, covariance) in zip(reversed(self._step_rows), _smoothed(filtered), strict=True):
            loads = state_loads(rows)
            weighted[rows] = weights[rows, None] * (columns[rows] - loads.T @ means)
            known[rows] = weights[rows] - weights[rows] ** 2 * (loads * (covariance @ loads)).sum(axis=0)
        precisions = PlotPrecisions.with_correlated_noise(
            columns, weighted, known[None, None], self.rows, self.prior(draws, draw)
        )
        return LeftOut(precisions.log_densities(plots.seen))

    def _transition(self, draws: Draws, draw: int) -> tuple[Array, Array, Array]:
        """For each part of a state: the share that is carried over, the variance of a step, and its first variance."""
        assert draws.time_range is not None
        ones = np.ones(self.model.knots.shape[1])
        sigma2 = draws.processes[0].sigma2[draw] * ones
        carry = persistence(self._steps.length, draws.time_range[draw]) * ones
        drifts = np.empty(0) if draws.drift is None else draws.drift[draw]
        return (
            np.append(carry, np.ones(len(drifts))),
            np.append(sigma2 * (1 - carry**2), drifts),
            np.append(sigma2, drifts),
        )

    @property
    def _steps(self) -> Steps:
        assert self.model.variation.steps is not None
        return self.model.variation.steps

    @functools.cached_property
    def _step_rows(self) -> list[Array]:
        """The numbers of the plots in each step."""
        steps = self._steps.index(self.plots.sites[-1])
        order = np.argsort(steps, kind="stable")
        return np.split(order, np.searchsorted(steps[order], np.arange(1, self._steps.count)))

    @functools.cached_property
    def _walk_loads(self) -> Array:
        """(evolving coefficients, plots): what each walk multiplies."""
        directions = self.model.variation.evolution.directions
        if not directions:
            return np.empty((0, self.plots.sites.shape[1]))
        return np.linalg.solve(self.plots.rotation, np.transpose(directions)).T @ self.plots.columns


def _smoothed(filtered: Filtered) -> Iterator[tuple[Array, Array]]:
    """Rauch, Tung and Striebel's smoother, from the last step back to the first.

    Yields the state's mean, as if each column of [X y] in turn were the response, and its covariance.
    """
    means = np.zeros(filtered.information.shape[1:])
    covariance = np.zeros(filtered.inverse_factors.shape[1:])
    for inverse, pull in zip(filtered.inverse_factors[::-1], filtered.information[::-1], strict=True):
        given_next = inverse.T @ inverse
        gain = given_next * filtered.couplings
        means = inverse.T @ pull + gain @ means
        covariance = given_next + gain @ covariance @ gain.T
        yield means, covariance
