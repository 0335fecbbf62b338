"""The exact density of a position and the unknowns, which are held as standard normals of their approximation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.latent.normal import NormalApproximation
from ppdist.inference.latent.problem import Problem
from ppdist.inference.mcmc import hamiltonian


@dataclass(frozen=True)
class InnerFit:
    """One position, with the problem of the unknowns there and its normal approximation."""

    position: Array
    log_prior: float
    problem: Problem
    normal: NormalApproximation
    gradient: Callable[[], Array]  # of `log_density`, by the position

    @property
    def log_density(self) -> float:
        """The approximate marginal log density of the position."""
        return self.log_prior + self.normal.log_mass


@dataclass(frozen=True)
class JointPoint:
    """A position together with a value of the unknowns. It is a `hamiltonian.WhitenedPoint`."""

    inner: InnerFit
    normals: Array  # checkpoints hold these, so the order of the unknowns is part of the stored format
    log_density: float  # exact
    force: Array  # by the normals

    @classmethod
    def at(cls, inner: InnerFit, normals: Array) -> "JointPoint":
        with np.errstate(all="ignore"):
            point = inner.problem(inner.normal.unknowns(normals))
        log_density = inner.log_prior + point.log_density + inner.normal.log_jacobian
        return cls(inner, normals, log_density, inner.normal.whiten(point.gradient) + normals)

    def move(self, step_size: float, rng: np.random.Generator) -> hamiltonian.Move["JointPoint"]:
        """Make a Hamiltonian move of all unknowns at once, with the position held fixed."""
        return hamiltonian.move(partial(JointPoint.at, self.inner), self, step_size, rng)
