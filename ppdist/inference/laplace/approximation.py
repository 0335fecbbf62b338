"""What a design gives: the posterior of the kernel parameters, in a form that can be drawn from."""

from typing import Protocol

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.modes import Mode


class Approximation(Protocol):
    @property
    def modes(self) -> list[Mode]:
        """The best first."""

    @property
    def centre(self) -> Array:
        """Of the effects, at that one."""

    @property
    def log_mass(self) -> float:
        """The log marginal likelihood."""

    def anchors(self, count: int, rng: np.random.Generator) -> Array:
        """Draws of the position, at which the effects will be drawn."""

    def draw_near(self, anchors: Array, rng: np.random.Generator) -> tuple[int, Array]:
        """A draw of the position, after the number of an anchor that is close enough to lend it effects."""

    def log_density(self, positions: Array) -> Array: ...

    def centres(self, positions: Array) -> Array:
        """Of the effects."""
