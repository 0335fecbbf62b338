"""One Gaussian outcome and process: the kernel parameters' posterior, with β and the knot values integrated out."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

from ppdist.core.jit import Array
from ppdist.core.linalg.gram import Gram
from ppdist.inference.targets.coordinates import Coordinates, Shape
from ppdist.inference.targets.marginal import BEYOND_REACH, no_gradient
from ppdist.model.frozen import FrozenModel
from ppdist.model.loading import Layer
from ppdist.solver.linear_gaussian import Conditional, Factorisation
from ppdist.solver.plots import Plots, prior_rows
from ppdist.solver.reduction import Reduction, RowSum, reduce_plots
from ppdist.solver.residuals.network import operations_of


@dataclass(frozen=True)
class Evaluation:
    """A point on the unconstrained scale, with its log density."""

    position: Array
    log_density: float
    # Draws every reported quantity given this point, from the factorisation that gave the density.
    draw: Callable[[np.random.Generator | None], dict[str, Any]]
    gradient: Callable[[], Array] = no_gradient


Density = Callable[[Array], Evaluation]


@dataclass(frozen=True)
class Target:
    model: FrozenModel
    plots: Plots
    sum_rows: RowSum | None = None

    def evaluate(self, position: Array) -> Evaluation:
        """A position is the z-score of τ², and then the shape."""
        return self.at_shape(position[1:])[0](position[0])

    def height(self, position: Array) -> float:
        return self.evaluate(position).log_density

    @property
    def operations(self) -> float:
        """Of one evaluation, roughly."""
        if self.model.process.is_local:
            return operations_of(self.model, self.plots.sites.shape[1])
        return 2.0 * self.plots.sites.shape[1] * (self.model.knots.shape[1] + len(self.plots.columns)) ** 2

    @property
    def freedom(self) -> int:
        return self.plots.sites.shape[1] - len(self.plots.rotation)

    def start(self, share: float, reach: float) -> Array:
        return np.append(0.0, self.coordinates.start(share / (1 - share), reach))

    def at_shape(self, position: Array) -> tuple[Callable[[float], Evaluation], float]:
        """The density over the z-score, from one factorisation, and the misfit that centres it."""

        def nowhere(score: float) -> Evaluation:
            return Evaluation(np.append(score, position), -math.inf, lambda rng: {})

        def at_score(score: float) -> Evaluation:
            try:
                variances, log_prior = self.coordinates.variances(score, shape, factorisation.misfit, self.freedom)
                conditional = factorisation.condition(variances["tau2"], self.coefficient_prior)
            except BEYOND_REACH:
                return nowhere(score)

            def draw(rng: np.random.Generator | None) -> dict[str, Any]:
                return self.draw(self.coordinates.report(shape, variances), reduction, conditional, rng)

            return Evaluation(np.append(score, position), log_prior + conditional.log_likelihood, draw)

        try:
            shape = self.coordinates.shape(position)
            reduction, factorisation = self.factorise(shape)
        except BEYOND_REACH:
            return nowhere, math.nan
        return at_score, factorisation.misfit

    def with_nugget(self, position: Array, tau2: float) -> Evaluation:
        """At this shape, and the z-score that gives this τ²."""
        (at_score, misfit), shape = self.at_shape(position), self.coordinates.shape(position)

        def gap(score: float) -> float:
            return math.log(self.coordinates.variances(score, shape, misfit, self.freedom)[0]["tau2"] / tau2)

        reach = next(reach for reach in 8 * 2.0 ** np.arange(20) if gap(-reach) <= 0 <= gap(reach))
        return at_score(brentq(gap, -reach, reach))

    def reduce(self, shape: Shape) -> Reduction:
        plots, ratio = self.plots, math.exp(shape.log_ratio)
        return reduce_plots(self.model, plots.sites, plots.columns, ratio, shape.kernel, self.sum_rows)

    def factorise(self, shape: Shape) -> tuple[Reduction, Factorisation]:
        with np.errstate(over="raise", divide="raise", invalid="raise"):
            reduction = self.reduce(shape)
        return reduction, Factorisation.of(reduction.gram, len(self.plots.rotation))

    @functools.cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates.of(self.model, next(iter(self.model.loading.layers), Layer(0, None, None, None)))

    @functools.cached_property
    def coefficient_prior(self) -> Gram:
        return prior_rows(self.plots, self.model.coefficient_priors)

    def draw(
        self, values: dict[str, Any], reduction: Reduction, conditional: Conditional, rng: np.random.Generator | None
    ) -> dict[str, Any]:
        """Without `rng`, the conditional mean."""
        z, gamma = conditional.sample(rng)
        return {
            **values,
            "beta": self.plots.least_squares + self.plots.rotation @ gamma,
            "knot_values": reduction.knot_values(z, gamma, conditional.scale, rng),
        }
