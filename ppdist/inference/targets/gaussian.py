"""One Gaussian outcome and process: the covariance parameters' posterior, with β and the knot values integrated out.

`OutcomesTarget` covers this model too. This target gives more effective draws per second, because one factorisation
serves every τ², which straightens the posterior (see `coordinates`). `benchmarks.variants` compares the two.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq

from ppdist.core.jit import Array
from ppdist.core.linalg.gram import Gram
from ppdist.inference.targets import target
from ppdist.inference.targets.coordinates import Coordinates, Shape
from ppdist.inference.targets.gaussian_marginal import GaussianMarginal
from ppdist.inference.targets.target import NUMERICAL_ERRORS, Evaluation
from ppdist.model.loading import Layer
from ppdist.solver.basis import KnotBasis
from ppdist.solver.gram_table import GramTable
from ppdist.solver.linear_gaussian import Conditional, Factorisation
from ppdist.solver.plots import SingleOutcomePlots
from ppdist.solver.residuals.residual import Reduction, RowSum

# When a table of the Gram matrix is used. These are round numbers.
_EXPECTED_POSITIONS = 500  # that are drawn to place its box
_MOST_NODES = 600  # against about 5,000 evaluations of a whole fit
_MOST_ENTRIES = 8e6  # of all its nodes, which take 64 MB
_LEAST_GAIN = 2  # by which it must speed an evaluation up
# What an evaluation costs with a table, in operations of a dense product.
_ENTRY_OPERATIONS = 20  # for each of its entries, since their sum waits for memory
_OVERHEAD_OPERATIONS = 2e7  # for Python's own work
_TYPICAL_NODES = 11  # along a side, for an estimate of cost
_DIRECT_SHARE = 0.1  # of a fit's evaluations: the searches for modes, the nodes, and the positions outside the box


@dataclass(frozen=True)
class GaussianTarget(target.Target):
    """A position is the z-score of τ², and then the shape. Checkpoints hold it, so that order is stored."""

    plots: SingleOutcomePlots
    sum_rows: RowSum | None = None  # sums the Gram matrix over the plots, if that is not done in this task
    table: GramTable | None = None  # of the Gram matrix, over the `_table_point` of a shape

    leading_scores = 1

    @functools.cached_property
    def coordinates(self) -> Coordinates:
        no_process = Layer(0, None, None, None)
        return Coordinates.of(self.model, next(iter(self.model.loading.layers), no_process))

    @property
    def freedom(self) -> int:
        """The residual degrees of freedom. A penalised coefficient brings a pseudo-observation, and so takes none."""
        return self.plots.count - self._unpenalised

    @functools.cached_property
    def _unpenalised(self) -> int:
        return int(np.count_nonzero(~self.model.penalties.is_penalised))

    @property
    def marginal(self) -> GaussianMarginal:
        return GaussianMarginal(self.model, self.plots, self)

    def start(self, share: float, relative_range: float) -> Array:
        return np.append(0.0, self.coordinates.start(share / (1 - share), relative_range))

    def evaluate(self, position: Array) -> Evaluation:
        at_score, _ = self.at_shape(position[1:])
        return at_score(position[0])

    def at_shape(self, free_shape: Array) -> tuple[Callable[[float], Evaluation], float]:
        """Factorise once for a shape. Returns the density as a function of the z-score, and the sum of squares."""
        try:
            shape = self.coordinates.shape(free_shape)
            reduction, factorisation = self.factorise(shape)
        except NUMERICAL_ERRORS:
            return lambda score: Evaluation.without_mass(np.append(score, free_shape)), math.nan
        sum_of_squares = factorisation.sum_of_squares

        def at_score(score: float) -> Evaluation:
            position = np.append(score, free_shape)
            try:
                variances, log_prior = self.coordinates.variances(score, shape, sum_of_squares, self.freedom)
                conditional = factorisation.condition(variances["tau2"], self.coefficient_prior)
            except NUMERICAL_ERRORS:
                return Evaluation.without_mass(position)

            def draw(rng: np.random.Generator | None) -> dict[str, Any]:
                return self.coordinates.report(shape, variances) | self.draw_effects(reduction, conditional, rng)

            return Evaluation(position, log_prior + conditional.log_likelihood, draw)

        return at_score, sum_of_squares

    def at_nugget(self, free_shape: Array, tau2: float) -> Evaluation:
        """Evaluate the target at this shape, and at the z-score that gives this τ²."""
        at_score, sum_of_squares = self.at_shape(free_shape)
        shape = self.coordinates.shape(free_shape)

        def gap(score: float) -> float:
            variances, _ = self.coordinates.variances(score, shape, sum_of_squares, self.freedom)
            return math.log(variances["tau2"] / tau2)

        bracket = next(width for width in 8 * 2.0 ** np.arange(20) if gap(-width) <= 0 <= gap(width))
        return at_score(brentq(gap, -bracket, bracket))

    def reduce(self, shape: Shape) -> Reduction:
        ratio = math.exp(shape.log_ratio)
        gram = None if self.table is None else self.table.at(_table_point(shape), self._direct_gram)
        if gram is None:
            return self.residual.reduce(self.model, self.plots, ratio, shape.kernel, self.sum_rows)
        basis = functools.partial(KnotBasis.at, self.model.kernel, self.model.knot_points, shape.kernel)
        return Reduction.on_knots(gram, ratio, functools.cache(basis))

    def _direct_gram(self, point: Array) -> Gram:
        """The Gram matrix at a `_table_point`."""
        return self.residual.reduce(
            self.model, self.plots, math.exp(point[-1] - point[0]), point[:-1], self.sum_rows
        ).gram

    def tabulated(self, draw: Callable[[np.random.Generator], Array]) -> "GaussianTarget":
        if not self._gains_by(nodes=1):
            return self
        rng = np.random.default_rng(0)
        points = []
        for _ in range(_EXPECTED_POSITIONS):
            with contextlib.suppress(*NUMERICAL_ERRORS):
                points.append(_table_point(self.coordinates.shape(draw(rng)[1:])))
        table = GramTable.around(np.array(points), self.plots.count)
        return replace(self, table=table) if self._gains_by(table.node_count) else self

    def _gains_by(self, nodes: int) -> bool:
        """Whether a table with this many nodes fits in memory, and is worth making."""
        if not self.residual.reduces_to_knots or nodes > _MOST_NODES or self._table_entries(nodes) > _MOST_ENTRIES:
            return False
        return self.operations > _LEAST_GAIN * self._table_operations(nodes)

    def _table_entries(self, nodes: int) -> float:
        return nodes * (self.model.knots.shape[1] + len(self.plots.columns)) ** 2 / 2

    def _table_operations(self, nodes: int) -> float:
        return _OVERHEAD_OPERATIONS + _ENTRY_OPERATIONS * self._table_entries(nodes)

    @property
    def tabulated_cost(self) -> float:
        shape = self.coordinates.shape(self.start(*target.STARTS[0])[1:])
        nodes = _TYPICAL_NODES ** (len(shape.kernel) + 1)
        return _DIRECT_SHARE + self._table_operations(nodes) / self.operations if self._gains_by(nodes) else 1.0

    def factorise(self, shape: Shape) -> tuple[Reduction, Factorisation]:
        with np.errstate(over="raise", divide="raise", invalid="raise"):
            reduction = self.reduce(shape)
            gram = reduction.gram
            if blocks := self.model.penalties.blocks:  # their variances are in units of τ² too
                gram = gram.with_trailing(self.penalty(np.exp([shape.further[block.name] for block in blocks])))
        return reduction, Factorisation.of(gram, len(self.plots.rotation))

    def draw_effects(
        self, reduction: Reduction, conditional: Conditional, rng: np.random.Generator | None
    ) -> dict[str, Any]:
        """Draw β and the knot values. Without `rng`, give their conditional means."""
        z, gamma = conditional.sample(rng)
        knot_values = reduction.knot_values(z, gamma, conditional.scale, rng)
        return {"beta": self.plots.coefficients(gamma), "knot_values": knot_values}

    @property
    def operations(self) -> float:
        return self.residual.reduce_operations(self.model, self.plots)

    @property
    def is_sum_over_plots(self) -> bool:
        """A move of a knot needs all plots in one task."""
        return self.residual.takes_row_sum and not self.model.variation.moves_knots

    def with_row_sum(self, sum_rows: RowSum) -> "GaussianTarget":
        return replace(self, sum_rows=sum_rows)

    def with_plots(self, numbers: Array) -> "GaussianTarget":
        return replace(self, plots=self.plots.take(numbers))


def _table_point(shape: Shape) -> Array:
    """The kernel's parameters, of which the first is log φ, and then the log of φ σ² / τ², which data fix closely."""
    return np.append(shape.kernel, shape.log_ratio + shape.kernel[0])
