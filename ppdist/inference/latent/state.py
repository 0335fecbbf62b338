"""The exact density of a position and the unknowns, which are held as standard normals of their approximation."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.latent.target import Given
from ppdist.inference.mcmc import hamiltonian


@dataclass(frozen=True)
class LatentState:
    given: Given
    normals: Array
    log_density: float
    force: Array  # by the normals

    @classmethod
    def at(cls, given: Given, normals: Array) -> "LatentState":
        with np.errstate(all="ignore"):
            point = given.problem(given.normal.place(normals))
        log_density = given.log_prior + point.log_density + given.normal.log_scale
        return cls(given, normals, log_density, given.normal.whiten(point.gradient) + normals)

    @property
    def position(self) -> Array:
        return self.given.position

    def gradient(self) -> Array:
        """By the position: that of the approximate marginal, from which the exact density differs little."""
        return self.given.gradient()

    def renewed(self, step: float, rng: np.random.Generator) -> tuple["LatentState", float]:
        """After a Hamiltonian move of all unknowns at once, with the probability that it had of being accepted."""
        return hamiltonian.move(partial(LatentState.at, self.given), self, step, rng)
