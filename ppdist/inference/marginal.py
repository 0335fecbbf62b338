"""The posterior of the kernel parameters alone, as a design over them needs it.

*Effects* are all that is integrated out, as one vector in the user's units. They change smoothly with the position.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ppdist.core.jit import Array

Draw = Callable[[np.random.Generator], Array]


@dataclass(frozen=True)
class Slice:
    """At one position."""

    log_density: float
    centre: Array  # of the effects
    drawer: Callable[[], Draw]  # does the work that only drawing effects needs


def _no_mass() -> Draw:
    raise FloatingPointError("there is nothing to draw here")


NO_MASS = Slice(-math.inf, np.empty(0), _no_mass)


class Marginal(Protocol):
    @property
    def blocks(self) -> list[slice]:
        """Parts of a position, of at most three numbers each, that the posterior ties only loosely to each other."""

    def start(self, share: float, reach: float) -> Array:
        """The position with about `share` of the variance in the process, and a range of `reach` diameters."""

    def __call__(self, position: Array, near: Array | None) -> Slice:
        """`near` is the centre at a position close by."""

    def report(self, position: Array, effects: Array) -> dict[str, Any]:
        """One draw, as it is stored."""
