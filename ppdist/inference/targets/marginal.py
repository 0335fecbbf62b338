"""What a Laplace fit asks of a target: the posterior of the covariance parameters alone.

The *effects* are all that is integrated out, as one vector in the user's units: the knot values, then β, then whatever
else a target has. They change smoothly with the position, so they can be interpolated between positions.
"""

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.targets.chart import Chart
from ppdist.inference.targets.target import STARTS, Evaluation, Target, no_gradient

# One task should take at least this many operations, or it would be all overhead. A round number.
TASK_OPERATIONS = 1e9

EffectDrawer = Callable[[np.random.Generator], Array]


@dataclass(frozen=True)
class MarginalPoint:
    """The marginal density at one position, and the conditional distribution of the effects there."""

    log_density: float
    centre: Array  # the mean, median or mode of the effects; it is empty where there is no mass
    drawer: Callable[[], EffectDrawer]  # does the work that only drawing needs, and returns a function that draws
    gradient: Callable[[], Array] = no_gradient


def _nothing_to_draw() -> EffectDrawer:
    raise FloatingPointError("there is nothing to draw here")


NO_MASS = MarginalPoint(-math.inf, np.empty(0), _nothing_to_draw)


@dataclass(frozen=True)
class EffectErrors:
    """What is exact less what an approximate marginal claims, at one position and in posterior SDs."""

    means: Array  # of each knot value and coefficient
    sds: Array  # of each knot value and coefficient
    slopes: Array  # of the log marginal, along each of the posterior's axes


@dataclass(frozen=True)
class MarginalTarget(Target):
    """A target that is its own marginal, and gives the effects as one vector."""

    @abc.abstractmethod
    def __call__(self, position: Array, near: Array | None) -> MarginalPoint:
        """Evaluate the marginal. `near` is the centre at a position close by, from which an inner search may start."""

    @abc.abstractmethod
    def report(self, position: Array, effects: Array) -> dict[str, Any]:
        """Turn a position and its effects into one draw of the stored variables."""

    @property
    @abc.abstractmethod
    def blocks(self) -> list[slice] | None:
        """The parts of a position, of at most three numbers each, that the posterior ties only loosely to each other.

        It is None if there are no such parts. The target must then have gradients and `variance_slopes`.
        """

    def variance_slopes(self, position: Array) -> Array:
        """The derivatives of each layer's log variance by the position, of shape (layers, parameters)."""
        raise NotImplementedError

    @property
    def chart(self) -> Chart:
        """The coordinates in which Hamiltonian moves do best."""
        return Chart()

    @property
    def marginal(self) -> Self:
        return self

    @property
    def size(self) -> int:
        """The length of a position."""
        return len(self.start(*STARTS[0]))

    @property
    def is_cheap(self) -> bool:
        """Whether an evaluation costs so little that a design can afford to be generous."""
        return self.operations < TASK_OPERATIONS

    @property
    def is_refined(self) -> bool:
        """Whether it is what `refined` gives, and so costs several times its `operations`."""
        return False

    def evaluate(self, position: Array, near: Array | None = None) -> Evaluation:
        point = self(position, near)

        def draw(rng: Any) -> dict[str, Any]:
            return self.report(position, point.drawer()(rng))

        return Evaluation(position, point.log_density, draw, point.gradient)

    # Approximate marginals. The defaults are for one that integrates the effects out exactly.

    def refined(self) -> Self | None:
        """A closer and more costly approximation to the same marginal, if there is one."""
        return None

    def with_refined_draws(self) -> Self | None:
        """The same marginal with a closer and more costly approximation to the effects, if there is one."""
        return None

    def refining_moves_coefficients(self, position: Array, centre: Array) -> bool:
        """Whether `with_refined_draws` would change the coefficients' means or SDs enough to be worth its cost."""
        return False

    @property
    def effect_checks(self) -> int:
        """The number of positions at which a Laplace fit is to measure `effect_errors`."""
        return 0

    def effect_errors(self, position: Array, centre: Array, axes: Array, rng: np.random.Generator) -> EffectErrors:
        """Measure the approximation against the exact posterior. The columns of `axes` are one posterior SD long."""
        raise NotImplementedError
