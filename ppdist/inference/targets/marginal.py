"""The posterior of the kernel parameters alone, as a design over them needs it.

*Effects* are all that is integrated out, as one vector in the user's units. They change smoothly with the position.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ppdist.core.jit import Array

# What is raised so far out that rounding takes over, and no mass is left.
BEYOND_REACH = (np.linalg.LinAlgError, ArithmeticError)
NOT_COMPUTABLE = "The likelihood cannot be computed where the priors put the parameters. Check their units."
LOWEST = -1e300  # a log density of -inf, as JSON can hold it
Draw = Callable[[np.random.Generator], Array]


def no_gradient() -> Array:
    raise FloatingPointError("there is no gradient here")


@dataclass(frozen=True)
class Slice:
    """At one position."""

    log_density: float
    centre: Array  # of the effects
    drawer: Callable[[], Draw]  # does the work that only drawing effects needs
    gradient: Callable[[], Array] = no_gradient


def _no_mass() -> Draw:
    raise FloatingPointError("there is nothing to draw here")


NO_MASS = Slice(-math.inf, np.empty(0), _no_mass)


def slope_of(found: Any) -> Array | None:
    """The gradient of a slice or another point that has one, unless it cannot be computed."""
    try:
        with np.errstate(all="ignore"):
            gradient = found.gradient()
    except BEYOND_REACH:
        return None
    return gradient if np.isfinite(gradient).all() else None


class Marginal(Protocol):
    @property
    def blocks(self) -> list[slice] | None:
        """Parts of a position, of at most three numbers each, that the posterior ties only loosely to each other.

        None if it has no such parts. Its slices must then have gradients.
        """

    @property
    def operations(self) -> float:
        """Of one evaluation, roughly."""

    def start(self, share: float, reach: float) -> Array:
        """The position with about `share` of the variance in the process, and a range of `reach` diameters."""

    def __call__(self, position: Array, near: Array | None) -> Slice:
        """`near` is the centre at a position close by."""

    def report(self, position: Array, effects: Array) -> dict[str, Any]:
        """One draw, as it is stored."""
