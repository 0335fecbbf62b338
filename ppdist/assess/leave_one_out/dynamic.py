"""Exact leave-one-out densities of the dynamic model, whose states are integrated out by Kalman smoothing."""

import functools
from collections.abc import Iterator

import numpy as np

from ppdist.assess.leave_one_out.gaussian import GaussianIntegration
from ppdist.assess.leave_one_out.integration import LeftOut
from ppdist.assess.leave_one_out.precision import PlotPrecisions
from ppdist.core.jit import Array
from ppdist.prediction.draws import Draws
from ppdist.prediction.state_space import StateSpace
from ppdist.solver.kalman import Filtered

_STEP_OVERHEAD = 4e6  # the operations that take as long as Python's work for one step


class Dynamic(GaussianIntegration):
    """A state holds the whitened knot values of one step, and then the walk of each evolving coefficient."""

    @property
    def operations(self) -> float:
        """Filtering and smoothing take about ten times the cube of a state's size at each step."""
        return super().operations + self._space.steps.count * (10.0 * self.model.knots.shape[1] ** 3 + _STEP_OVERHEAD)

    def __call__(self, draws: Draws, draw: int) -> LeftOut:
        plots = self.plots
        at_draw = self._space.at(draws, draw)
        weights = at_draw.weights
        columns = plots.rows.columns.T

        # With the states integrated out, the noise is correlated, and only the coefficients are left as unknowns.
        weighted = np.empty(columns.shape)
        known = np.empty(len(weights))
        for rows, (means, covariance) in zip(reversed(self._space.step_rows), _smoothed(at_draw.filtered), strict=True):
            loads = at_draw.loads[:, rows]
            weighted[rows] = weights[rows, None] * (columns[rows] - loads.T @ means)
            known[rows] = weights[rows] - weights[rows] ** 2 * (loads * (covariance @ loads)).sum(axis=0)
        precisions = PlotPrecisions.with_correlated_noise(
            columns, weighted, known[None, None], self.rows, self.prior(draws, draw)
        )
        return LeftOut(precisions.log_densities(plots.seen))

    @functools.cached_property
    def _space(self) -> StateSpace:
        return StateSpace(self.model, self.plots)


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
