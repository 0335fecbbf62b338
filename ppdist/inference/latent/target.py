"""The posterior of the kernel parameters and the dispersion, by Laplace's approximation over the rest."""

import enum
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg.gram import Gram
from ppdist.inference.latent.gradient import derivatives
from ppdist.inference.latent.local import LocalProblem, Places
from ppdist.inference.latent.normal import Normal, approximate, skew_shift
from ppdist.inference.latent.problem import Problem
from ppdist.inference.latent.propagation import refine, refine_from
from ppdist.inference.targets.coordinates import blocks_of
from ppdist.inference.targets.joint_coordinates import JointCoordinates
from ppdist.inference.targets.marginal import BEYOND_REACH, NO_MASS, Draw, Slice
from ppdist.model.frozen import FrozenModel
from ppdist.solver.plots import CountPlots, prior_rows
from ppdist.solver.projection import Projection
from ppdist.solver.residuals.network import operations_of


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
    gradient: Callable[[], Array]  # of `log_density`

    @property
    def log_density(self) -> float:
        """Of the position, by Laplace's approximation."""
        return self.log_prior + self.normal.log_mass


@dataclass(frozen=True)
class LatentTarget:
    """A `Marginal` with gradients."""

    model: FrozenModel
    plots: CountPlots
    refining: Refine = Refine.NOWHERE

    @functools.cached_property
    def coordinates(self) -> JointCoordinates:
        return JointCoordinates(self.model, np.ones(len(self.plots.offset)))

    @functools.cached_property
    def _coefficient_prior(self) -> Gram:
        return prior_rows(self.plots, self.model.coefficient_priors)

    @property
    def _places(self) -> Places:
        """Not cached here, because a target travels and a network does not."""
        return Places.of(self.model, *self._distinct_sites)

    @functools.cached_property
    def _distinct_sites(self) -> tuple[Array, Array]:
        return np.unique(self.plots.sites, axis=1, return_inverse=True)

    @property
    def operations(self) -> float:
        """Of one evaluation, roughly: a few Gram matrices, and the integrals over what the knots miss."""
        if self.model.process.is_local:
            return 3 * operations_of(self.model, self.plots.sites.shape[1], latent=True)
        return self.plots.sites.shape[1] * (3.0 * self.model.unknowns**2 + 2e4 * len(self.plots.offset))

    @property
    def blocks(self) -> list[slice] | None:
        if self.coordinates.size and not self.model.loading.simple:
            return None
        sizes = [size for shape in self.coordinates.shapes for size in shape.sizes]
        sizes += [1] * len(self.model.family.parameters)
        return blocks_of([3] if sizes == [2, 1] else sizes)

    def start(self, share: float, reach: float) -> Array:
        return self.coordinates.start(share, reach)

    def given(self, position: Array, near: Array | None, *, precise: bool = True) -> Given:
        """`near` holds effects to start the search from. Raises one of `BEYOND_REACH` where there is no mass."""
        with np.errstate(all="ignore"):
            values = self.coordinates.values(position)
            projection = Projection.of(self.model, self.plots, values.root, values.kernels)
            parts = self.plots, self._coefficient_prior, projection, values.own
            problem = LocalProblem(*parts, self._places) if self.model.process.is_local else Problem(*parts)
            start = np.zeros(problem.size) if near is None else problem.unknowns(near)
            if self.refining is Refine.EVERYWHERE:
                normal = refine_from(problem, start, 0.05 if precise else 0.5)
            else:
                normal = approximate(problem, start, 2e-3 if precise else 0.5, settle=precise)

        @functools.cache
        def gradient() -> Array:
            with np.errstate(all="ignore"):
                return self.coordinates.pull_back(position, values, *derivatives(problem, normal))

        return Given(position, values.log_prior, problem, normal, gradient)

    def for_drawing(self, given: Given) -> Normal:
        """With the unknowns' mean as its centre."""
        if self.refining is Refine.NOWHERE:
            return replace(given.normal, centre=given.normal.centre + skew_shift(given.problem, given.normal))
        if self.refining is Refine.EVERYWHERE:
            return given.normal
        with np.errstate(all="ignore"):
            return refine(given.problem, given.normal, 0.05 * len(self.plots.offset))

    def __call__(self, position: Array, near: Array | None) -> Slice:
        try:
            given = self.given(position, near)
        except BEYOND_REACH:
            return NO_MASS
        problem = given.problem

        def drawer() -> Draw:
            normal = self.for_drawing(given)
            return lambda rng: problem.effects(normal.place(rng.standard_normal(problem.size)))

        return Slice(given.log_density, problem.effects(given.normal.centre), drawer, given.gradient)

    def report(self, position: Array, effects: Array) -> dict[str, Any]:
        return self.coordinates.report(position, effects)
