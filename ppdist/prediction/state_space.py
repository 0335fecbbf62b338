"""A dynamic model at its plots, in the form that the Kalman filter takes, for any one of its posterior draws.

A *state* holds the whitened knot values of one step, and then the walk of each evolving coefficient.
"""

import functools
from dataclasses import dataclass

import numpy as np

from ppdist.axes.steps import Steps
from ppdist.core.jit import Array
from ppdist.core.linalg.gram import Gram
from ppdist.model.frozen import FrozenModel
from ppdist.model.kernels.space_time import persistence
from ppdist.prediction.draws import Draws
from ppdist.solver.kalman import Filtered
from ppdist.solver.linear_gaussian import unexplained
from ppdist.solver.plots import GaussianPlots
from ppdist.solver.residuals.registry import residual_of


@dataclass(frozen=True)
class FilteredPlots:
    """The plots at one draw of the covariance parameters, with the forward pass over them."""

    loads: Array  # (size of a state, plots): what the state of its step multiplies at each plot
    missed: Array  # (plots,): the variance of the residual
    weights: Array  # (plots,): the precision of the residual and the nugget together
    filtered: Filtered


@dataclass(frozen=True)
class StateSpace:
    """What the filter needs of the plots at every draw."""

    model: FrozenModel
    plots: GaussianPlots

    @property
    def steps(self) -> Steps:
        assert self.model.variation.steps is not None
        return self.model.variation.steps

    @functools.cached_property
    def step_rows(self) -> list[Array]:
        """The numbers of the plots in each step."""
        steps = self.steps.index(self.plots.sites[-1])
        order = np.argsort(steps, kind="stable")
        return np.split(order, np.searchsorted(steps[order], np.arange(1, self.steps.count)))

    @functools.cached_property
    def walk_directions(self) -> Array:
        """(coefficients, evolving coefficients): how one unit of each walk moves the solver's γ."""
        rotation = self.plots.rotation
        directions = self.model.variation.evolution.directions
        return np.linalg.solve(rotation, np.reshape(directions, (len(directions), len(rotation))).T)

    def at(self, draws: Draws, draw: int) -> FilteredPlots:
        """Filter [X y] at the parameters of one draw."""
        plots = self.plots
        (process,) = draws.processes
        knots = self.model.knots.shape[1]
        loads = np.empty((knots + self.walk_directions.shape[1], plots.count))
        basis = process.basis(self.model, draw).fill(plots.sites[:-1], loads[:knots])
        loads[knots:] = self.walk_directions.T @ plots.columns
        missed = residual_of(self.model.process).variance(process.sigma2[draw]) * unexplained(basis)
        weights = 1 / (draws.nugget[draw, 0, 0] ** 2 + missed)
        whitened = (
            np.vstack([loads[:, rows], plots.rows.columns[:, rows]]) * weights[rows] ** 0.5 for rows in self.step_rows
        )
        grams = (Gram.of_whitened(np.ascontiguousarray(columns), 0.0) for columns in whitened)
        filtered = Filtered.of(grams, self.steps.count, *self._transition(draws, draw))
        return FilteredPlots(loads, missed, weights, filtered)

    def _transition(self, draws: Draws, draw: int) -> tuple[Array, Array, Array]:
        """For each part of a state: the share that is carried over, the variance of a step, and its first variance."""
        assert draws.time_range is not None
        ones = np.ones(self.model.knots.shape[1])
        sigma2 = draws.processes[0].sigma2[draw] * ones
        carry = persistence(self.steps.length, draws.time_range[draw]) * ones
        drifts = np.empty(0) if draws.drift is None else draws.drift[draw]
        return (
            np.append(carry, np.ones(len(drifts))),
            np.append(sigma2 * (1 - carry**2), drifts),
            np.append(sigma2, drifts),
        )
