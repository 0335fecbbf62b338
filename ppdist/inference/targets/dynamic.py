"""The dynamic model: knot values that are autoregressive over steps, and coefficients that may take a random walk.

It differs from `GaussianTarget` only in how it reduces the plots to a Gram matrix, which is by a Kalman filter. A
*state* holds the whitened knot values of one step, and then the walk of each evolving coefficient.

No other target has unknowns that evolve from step to step.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppdist.axes.steps import Steps
from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.core.linalg.gram import Gram
from ppdist.core.linalg.vecchia import Vecchia
from ppdist.errors import InputError
from ppdist.inference.targets.coordinates import Shape
from ppdist.inference.targets.gaussian import GaussianTarget
from ppdist.inference.targets.target import NOT_COMPUTABLE, STARTS
from ppdist.inference.timing_probe import TimingProbe, time_repeatedly
from ppdist.model.kernels.space_time import persistence
from ppdist.solver.basis import KnotBasis
from ppdist.solver.kalman import Filtered
from ppdist.solver.linear_gaussian import Conditional, unexplained
from ppdist.solver.residuals.network import networks_of
from ppdist.solver.residuals.pair_covariances import PairCovariances
from ppdist.solver.residuals.residual import Reduction

_STEP_OVERHEAD = 4e6  # roughly the operations that take as long as Python's work for one step


@dataclass(frozen=True)
class _StepPlots:
    """The plots of one step."""

    places: Array  # the number of each one's place among the distinct places
    columns: Array  # (walks + p + 1, plots): what each walk multiplies, and then the transpose of [X y]
    repeats_places: bool  # whether the step before had the same places, and so the same Gram matrix of the basis

    @property
    def needs_network(self) -> bool:
        return len(self.places) > 0 and not self.repeats_places


@dataclass(frozen=True)
class DynamicTarget(GaussianTarget):
    """The posterior of the covariance parameters, with β and the states of all steps integrated out."""

    def _gains_by(self, nodes: int) -> bool:
        """No table does, because a draw needs the whole filter."""
        return False

    @property
    def _steps(self) -> Steps:
        assert self.model.variation.steps is not None
        return self.model.variation.steps

    @property
    def _directions(self) -> Array:
        """How each walk moves β, of shape (walks, p)."""
        return np.reshape(self.model.variation.evolution.directions, (-1, len(self.plots.rotation)))

    @functools.cached_property
    def _schedule(self) -> tuple[Array, list[_StepPlots]]:
        """The (axes, places) distinct places, and the plots of each step."""
        plots = self.plots
        steps = self._steps.index(plots.sites[-1])
        places, numbers = np.unique(plots.sites[:-1], axis=1, return_inverse=True)
        numbers = numbers.ravel()
        walks = np.linalg.solve(plots.rotation, self._directions.T).T @ plots.columns[:-1]
        columns = np.vstack([walks, plots.columns])
        order = np.lexsort([numbers, steps])
        schedule: list[_StepPlots] = []
        for rows in np.split(order, np.searchsorted(steps[order], np.arange(1, self._steps.count))):
            repeats = bool(schedule) and np.array_equal(schedule[-1].places, numbers[rows])
            schedule.append(_StepPlots(numbers[rows], columns.take(rows, axis=1), repeats))
        return np.ascontiguousarray(places), schedule

    def reduce(self, shape: Shape) -> Reduction:
        model = self.model
        knots = model.knots.shape[1]
        ratio = math.exp(shape.log_ratio)
        basis = KnotBasis.at(model.kernel, model.knot_points, shape.kernel)
        correlation = float(persistence(self._steps.length, math.exp(shape.further["time_range"])))
        drifts = np.exp([shape.further[name] for name in model.variation.evolution.drifts])
        filtered = Filtered.of(
            (self._linked_grams if self.residual.links_plots else self._grams)(basis, self.residual.variance(ratio)),
            self._steps.count,
            persistence=np.append(np.full(knots, correlation), np.ones(len(drifts))),
            variances=np.append(np.full(knots, ratio * (1 - correlation**2)), drifts),
            first_variances=np.append(np.full(knots, ratio), drifts),
        )

        def knot_values_and_walks(z: Array, gamma: Array, tau2: float, rng: np.random.Generator | None) -> Array:
            states = filtered.draw(gamma, tau2, rng)
            return np.hstack([states[:, :knots] @ basis.factor.T, states[:, knots:]])

        return Reduction(filtered.gram, knot_values_and_walks)

    def _grams(self, basis: KnotBasis, residual: float) -> Iterator[Gram]:
        """Yield each step's Gram matrix. `residual` is the residual's variance far from the knots, in units of τ²."""
        places, schedule = self._schedule
        knots = len(basis.factor)
        whitened = basis.evaluate(places)
        noise_sds = np.sqrt(1 + residual * unexplained(whitened))
        whitened /= noise_sds
        for step in schedule:
            if not step.repeats_places:
                block = whitened.take(step.places, axis=1)
                sds = noise_sds[step.places]
                basis_gram = np.zeros((knots, knots))
                blas.add_gram(basis_gram, block)
                log_determinant = 2 * float(np.log(sds).sum())
            columns = step.columns / sds
            matrix = np.zeros((knots + len(columns),) * 2)
            matrix[:knots, :knots] = basis_gram
            matrix[knots:, :knots] = columns @ block.T
            matrix[knots:, knots:] = columns @ columns.T
            yield Gram(matrix, log_determinant, len(sds))

    def _linked_grams(self, basis: KnotBasis, residual: float) -> Iterator[Gram]:
        """The same for a residual that ties the plots of each step together, and is independent between steps."""
        places, schedule = self._schedule
        knots = len(basis.factor)
        networks = iter(networks_of(self.model, places, [step.places for step in schedule if step.needs_network]))
        for step in schedule:
            size = knots + len(step.columns)
            if not len(step.places):
                yield Gram(np.zeros((size, size)), 0.0, 0)
                continue
            if step.needs_network:
                network = next(networks)
                assert network.sets is not None
                loads = np.full((1, len(step.places)), math.sqrt(residual))
                pairs = PairCovariances.of(network.links, [basis], loads, np.eye(1))
                vecchia = Vecchia.of(network.sets, pairs.covariances)
                whitener = vecchia.whitener
                block = whitener @ pairs.columns / math.sqrt(residual)
                basis_gram = block.T @ block
            columns = whitener @ step.columns.T[network.order]
            matrix = np.zeros((size, size))
            matrix[:knots, :knots] = np.tril(basis_gram)
            matrix[knots:, :knots] = columns.T @ block
            matrix[knots:, knots:] = columns.T @ columns
            yield Gram(matrix, vecchia.log_determinant, len(columns))

    def draw_effects(
        self, reduction: Reduction, conditional: Conditional, rng: np.random.Generator | None
    ) -> dict[str, Any]:
        """Draw the knot values and β of every step. The reported β is its mean over the steps."""
        draw = super().draw_effects(reduction, conditional, rng)
        knot_values, walks = np.split(draw["knot_values"], [self.model.knots.shape[1]], axis=1)
        by_step = draw["beta"] + walks @ self._directions
        return {"knot_values": knot_values, "beta": by_step.mean(axis=0), "beta_by_step": by_step}

    @property
    def operations(self) -> float:
        return super().operations + self._steps.count * (3.0 * self.model.knots.shape[1] ** 3 + _STEP_OVERHEAD)

    @property
    def is_sum_over_plots(self) -> bool:
        """The filter needs all steps in one task."""
        return False

    def timing_probe(self) -> TimingProbe:
        """Time whole draws, because the marginal has the knot values of only one step."""
        rng = np.random.default_rng(0)
        start = self.start(*STARTS[0])
        if not np.isfinite(self.log_density(start)):
            raise InputError(NOT_COMPUTABLE)
        seconds, draws = time_repeatedly(lambda: self.evaluate(start + 0.1 * rng.standard_normal(len(start))).draw(rng))
        return TimingProbe(seconds, draws, evaluations_per_step=2, warm_up=150, basis_copies=2)
