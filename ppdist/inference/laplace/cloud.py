"""With few enough parameters, importance sampling turns a `Bell` into a mixture that follows skew and long arms."""

from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.laplace.bell import Bell
from ppdist.inference.mixture import Mixture
from ppdist.inference.modes import Mode


@dataclass(frozen=True)
class Cloud:
    """An `Approximation`."""

    bell: Bell
    mixture: Mixture
    log_mass: float

    @property
    def modes(self) -> list[Mode]:
        return self.bell.modes

    @property
    def centre(self) -> Array:
        return self.bell.centre

    def draw(self, rng: np.random.Generator) -> Array:
        return self.mixture.draw(rng)

    def log_density(self, positions: Array) -> Array:
        return self.log_mass + self.mixture.log_density(positions)

    def centres(self, positions: Array) -> Array:
        return self.bell.centres(positions)
