"""The posterior of the kernel parameters and the dispersion, by Laplace's approximation over the rest."""

import enum
import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.solver import Gram
from ppdist.inference.coordinates import SOFTNESS, Coordinates, blocks_of, confine
from ppdist.inference.latent.normal import Normal, approximate, skew_shift
from ppdist.inference.latent.problem import Problem
from ppdist.inference.latent.propagation import refine
from ppdist.inference.marginal import NO_MASS, Draw, Slice
from ppdist.inference.target import BEYOND_REACH
from ppdist.model.frozen import FrozenModel
from ppdist.model.plots import CountPlots, prior_rows

_FIRST_DISPERSION = 0.3


class Refine(enum.Enum):
    """Where expectation propagation refines Laplace's normal, at several times its cost."""

    NOWHERE = enum.auto()
    DRAWS = enum.auto()
    EVERYWHERE = enum.auto()


@dataclass(frozen=True)
class Given:
    """One position, and all that follows from it."""

    position: Array
    log_prior: float
    problem: Problem
    normal: Normal

    @property
    def log_density(self) -> float:
        """Of the position, by Laplace's approximation."""
        return self.log_prior + self.normal.log_mass


@dataclass(frozen=True)
class LatentTarget:
    """A `Marginal`. A position holds each predictor's shape, and then the log of the dispersion if there is one."""

    model: FrozenModel
    plots: CountPlots
    refining: Refine = Refine.NOWHERE

    @functools.cached_property
    def _coordinates(self) -> list[Coordinates]:
        labels = self.model.family.predictors if self.model.process.spatial else ()
        return [Coordinates.of(self.model, label) for label in labels]

    @functools.cached_property
    def _coefficient_prior(self) -> Gram:
        return prior_rows(self.plots, self.model.coefficient_priors)

    @property
    def operations(self) -> float:
        """Of one evaluation, roughly: a few Gram matrices, and the integrals over what the knots miss."""
        size = len(self.plots.offset) * (self.model.knots.shape[1] + len(self.plots.columns))
        return self.plots.sites.shape[1] * (3.0 * size**2 + 2e4 * len(self.plots.offset))

    @property
    def blocks(self) -> list[slice]:
        sizes = [size for coordinates in self._coordinates for size in coordinates.sizes]
        sizes += [1] * len(self.model.family.parameters)
        return blocks_of([3] if sizes == [2, 1] else sizes)

    def start(self, share: float, reach: float) -> Array:
        parts = [coordinates.start(share, reach) for coordinates in self._coordinates]
        if prior := self.model.scalar_priors.get("dispersion"):
            parts.append(np.clip([math.log(_FIRST_DISPERSION)], *prior.log_bounds))
        return np.concatenate([[], *parts])

    def values(self, position: Array) -> tuple[dict[str, Any], float]:
        """Each predictor's σ² and kernel parameters, the dispersion, and the log prior density of the position."""
        values: dict[str, Any] = {"sigma2": [], "kernel": []}
        log_prior, start = 0.0, 0
        for coordinates in self._coordinates:
            shape = coordinates.shape(position[start : (start := start + sum(coordinates.sizes))])
            log_prior += shape.log_prior + coordinates.priors["sigma2"].log_density(shape.log_ratio)
            values["sigma2"].append(math.exp(shape.log_ratio))
            values["kernel"].append(shape.kernel)
        if prior := self.model.scalar_priors.get("dispersion"):
            log_dispersion, slope = confine(position[-1], *prior.log_bounds, SOFTNESS)
            values["dispersion"] = math.exp(log_dispersion)
            log_prior += prior.log_density(log_dispersion) + slope
        return values, log_prior

    def given(self, position: Array, near: Array | None, *, precise: bool = True) -> Given:
        """`near` holds effects to start the search from. Raises one of `BEYOND_REACH` where there is no mass."""
        with np.errstate(all="ignore"):
            values, log_prior = self.values(position)
            problem = Problem.of(self.model, self.plots, self._coefficient_prior, values)
            start = np.zeros(problem.size) if near is None else problem.unknowns(near)
            if self.refining is Refine.EVERYWHERE:
                normal = refine(problem, approximate(problem, start, 1.0, settle=False), 0.05 if precise else 0.5)
            else:
                normal = approximate(problem, start, 2e-3 if precise else 0.5, settle=precise)
        return Given(position, log_prior, problem, normal)

    def for_drawing(self, given: Given) -> Normal:
        """With the unknowns' mean as its centre."""
        if self.refining is Refine.NOWHERE:
            return replace(given.normal, centre=given.normal.centre + skew_shift(given.problem, given.normal))
        if self.refining is Refine.EVERYWHERE:
            return given.normal
        with np.errstate(all="ignore"):
            return refine(given.problem, given.normal, 0.05 * len(given.problem.columns))

    def __call__(self, position: Array, near: Array | None) -> Slice:
        try:
            given = self.given(position, near)
        except BEYOND_REACH:
            return NO_MASS
        problem = given.problem

        def drawer() -> Draw:
            normal = self.for_drawing(given)
            return lambda rng: problem.effects(normal.place(rng.standard_normal(problem.size)))

        return Slice(given.log_density, problem.effects(given.normal.centre), drawer)

    def report(self, position: Array, effects: Array) -> dict[str, Any]:
        """Only classes have an axis for the predictor."""
        count, p = self.plots.least_squares.shape
        knot_values, beta = np.split(effects, [len(effects) - count * p])
        values = self.values(position)[0]
        drawn = {"knot_values": knot_values.reshape(count, -1), "beta": beta.reshape(count, p)}
        if kernels := [self.model.kernel.report(parameters) for parameters in values["kernel"]]:
            drawn["sigma2"] = np.array(values["sigma2"])
            drawn |= {name: np.array([each[name] for each in kernels]) for name in kernels[0]}
        drawn = drawn if self.model.family.has_classes else {name: value[0] for name, value in drawn.items()}
        return drawn | {name: values[name] for name in self.model.family.parameters}
