"""The dynamic model: knot values that are autoregressive over steps, and coefficients that may take a random walk.

Only the reduction to a Gram matrix is its own. Given that, it is the one Gaussian outcome of `target`.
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
from ppdist.inference.targets.coordinates import Shape
from ppdist.inference.targets.gaussian import Target
from ppdist.model.kernels.space_time import persistence
from ppdist.solver.basis import KnotBasis
from ppdist.solver.kalman import Filtered
from ppdist.solver.linear_gaussian import Conditional, unexplained
from ppdist.solver.reduction import Reduction

_STEP_OPERATIONS = 4e6  # what a step's overhead is worth


@dataclass(frozen=True)
class _Rows:
    """Of one step."""

    places: Array  # their numbers among the distinct ones
    columns: Array  # what each walk multiplies, and then [X y]'
    as_before: bool  # the step before had the same places


@dataclass(frozen=True)
class DynamicTarget(Target):
    @property
    def _steps(self) -> Steps:
        assert self.model.variation.steps is not None
        return self.model.variation.steps

    @property
    def _directions(self) -> Array:
        return np.reshape(self.model.variation.evolution.directions, (-1, len(self.plots.rotation)))

    @functools.cached_property
    def _schedule(self) -> tuple[Array, list[_Rows]]:
        """The distinct places, and each step's rows."""
        plots, steps, found = self.plots, self._steps.index(self.plots.sites[-1]), list[_Rows]()
        places, numbers = np.unique(plots.sites[:-1], axis=1, return_inverse=True)
        walks = np.linalg.solve(plots.rotation, self._directions.T).T @ plots.columns[:-1]
        columns, order = np.vstack([walks, plots.columns]), np.lexsort([numbers := numbers.ravel(), steps])
        for rows in np.split(order, np.searchsorted(steps[order], np.arange(1, self._steps.count))):
            same = bool(found) and np.array_equal(found[-1].places, numbers[rows])
            found.append(_Rows(numbers[rows], columns.take(rows, axis=1), same))
        return np.ascontiguousarray(places), found

    @property
    def operations(self) -> float:
        return super().operations + self._steps.count * (3.0 * self.model.knots.shape[1] ** 3 + _STEP_OPERATIONS)

    def reduce(self, shape: Shape) -> Reduction:
        model, knots, ratio = self.model, self.model.knots.shape[1], math.exp(shape.log_ratio)
        basis = KnotBasis.at(model.kernel, model.knot_points, shape.kernel)
        carry = float(persistence(self._steps.length, math.exp(shape.others["time_range"])))
        drifts = np.exp([shape.others[name] for name in model.variation.evolution.drifts])
        carries, variances, first = (
            np.append(np.full(knots, own), walks)
            for own, walks in ((carry, np.ones(len(drifts))), (ratio * (1 - carry**2), drifts), (ratio, drifts))
        )
        grams = self._grams(basis, ratio * model.process.keeps_residual)
        filtered = Filtered.of(grams, self._steps.count, carries, variances, first)

        def states(z: Array, gamma: Array, tau2: float, rng: np.random.Generator | None) -> Array:
            drawn = filtered.draw(gamma, tau2, rng)
            return np.hstack([drawn[:, :knots] @ basis.factor.T, drawn[:, knots:]])

        return Reduction(filtered.gram, states)

    def _grams(self, basis: KnotBasis, residual: float) -> Iterator[Gram]:
        (places, schedule), knots = self._schedule, len(basis.factor)
        values = basis.fill(places, np.empty((knots, places.shape[1])))
        sds = np.sqrt(1 + residual * unexplained(values))
        values /= sds
        for rows in schedule:
            if not rows.as_before:
                block, own, square = values.take(rows.places, axis=1), sds[rows.places], np.zeros((knots, knots))
                blas.add_gram(square, block)
                log_determinant = 2 * float(np.log(own).sum())
            columns = rows.columns / own
            matrix = np.zeros((knots + len(columns),) * 2)
            matrix[:knots, :knots], matrix[knots:, :knots] = square, columns @ block.T
            matrix[knots:, knots:] = columns @ columns.T
            yield Gram(matrix, log_determinant, len(own))

    def draw(
        self, values: dict[str, Any], reduction: Reduction, conditional: Conditional, rng: np.random.Generator | None
    ) -> dict[str, Any]:
        """The reported β is its mean over the steps."""
        drawn = super().draw(values, reduction, conditional, rng)
        knot_values, walks = np.split(drawn["knot_values"], [self.model.knots.shape[1]], axis=1)
        by_step = drawn["beta"] + walks @ self._directions
        return drawn | {"knot_values": knot_values, "beta": by_step.mean(axis=0), "beta_by_step": by_step}
