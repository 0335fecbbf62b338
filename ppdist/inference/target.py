"""The posterior of the kernel parameters, with β and the knot values integrated out."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.solver import Conditional, Factorisation, Gram
from ppdist.inference.coordinates import Coordinates
from ppdist.model import priors
from ppdist.model.frozen import FrozenModel
from ppdist.model.plots import Plots
from ppdist.model.process import Reduction, RowSum, reduce_plots


@dataclass(frozen=True)
class Evaluation:
    """A point on the unconstrained scale, with its log density."""

    position: Array
    log_density: float
    # Draws every reported quantity given this point, from the factorisation that gave the density.
    draw: Callable[[np.random.Generator], dict[str, Any]]


Density = Callable[[Array], Evaluation]


@dataclass(frozen=True)
class Target:
    model: FrozenModel
    plots: Plots
    sum_rows: RowSum | None = None

    def __call__(self, position: Array) -> Evaluation:
        try:
            shape = self.coordinates.shape(position)
            reduction, factorisation = self.factorise(math.exp(shape.log_ratio), shape.phi)
            freedom = factorisation.rows - len(self.plots.rotation)
            values, log_prior = self.coordinates.values(position, shape, factorisation.misfit, freedom)
            conditional = factorisation.condition(values["tau2"], self.coefficient_prior)
        except (np.linalg.LinAlgError, ArithmeticError):  # so far out that rounding takes over, and no mass is left
            return Evaluation(position, -math.inf, lambda rng: {})
        draw = functools.partial(self.draw, values, reduction, conditional)
        return Evaluation(position, log_prior + conditional.log_likelihood, draw)

    def factorise(self, ratio: float, phi: float) -> tuple[Reduction, Factorisation]:
        model, plots = self.model, self.plots
        with np.errstate(over="raise", divide="raise", invalid="raise"):
            reduction = reduce_plots(
                model.process, model.kernel, model.knot_points, plots.sites, plots.columns, ratio, phi, self.sum_rows
            )
        return reduction, Factorisation.of(reduction.gram, len(plots.rotation))

    @functools.cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.model.scalar_priors, self.model.kernel.range_times_phi, 2 * self.model.extent.radius)

    @functools.cached_property
    def coefficient_prior(self) -> Gram:
        """Each normal prior as one observation of γ. The Jacobian of β → γ goes into the determinant."""
        rotation, rows = self.plots.rotation, []
        log_determinant = -2 * float(np.log(np.abs(rotation.diagonal())).sum())
        for j, coefficient in enumerate(self.model.design.coefficients):
            name = f"beta[{coefficient}]"
            if prior := priors.coefficient_prior(name, self.model.priors[name]):
                rows.append(np.append(rotation[j], prior.mean - self.plots.least_squares[j]) / prior.variance**0.5)
                log_determinant += math.log(prior.variance)
        return Gram.of_whitened(np.reshape(rows, (len(rows), len(rotation) + 1)).T.copy(), log_determinant)

    def draw(
        self, values: dict[str, float], reduction: Reduction, conditional: Conditional, rng: np.random.Generator
    ) -> dict[str, Any]:
        z, gamma = conditional.draw(rng.standard_normal(len(conditional.leading) - 1))
        return {
            **values,
            "beta": self.plots.least_squares + self.plots.rotation @ gamma,
            "knot_values": reduction.knot_values(z, gamma, conditional.scale, rng),
        }
