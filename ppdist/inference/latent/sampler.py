"""Exact MCMC for the families that are not Gaussian.

The chain holds the unknowns as standard normals of their Laplace approximation. So a move of the kernel parameters
carries β and all the knot values along, almost as if they were integrated out, and a Hamiltonian move then renews
them. The approximation only has to be a fixed function of the position: every move is judged by the exact density.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.inference.laplace.approximation import Approximation
from ppdist.inference.latent.state import LatentState
from ppdist.inference.latent.target import LatentTarget
from ppdist.inference.mcmc import hamiltonian
from ppdist.inference.mcmc.chain import Mover
from ppdist.inference.mcmc.split_hamiltonian import SplitHamiltonian
from ppdist.inference.targets.marginal import BEYOND_REACH, NOT_COMPUTABLE, no_gradient


@dataclass(frozen=True)
class _Nowhere:
    position: Array
    log_density = -math.inf
    gradient = staticmethod(no_gradient)


@dataclass(frozen=True)
class LatentSampler:
    target: LatentTarget
    surface: Approximation  # its centres are where the searches for a mode start
    mover: Mover
    burn_in = 80

    def resume(self, position: Array, memory: Any) -> "_Walker":
        normals, step = (np.array(memory["normals"]), memory["step"]) if memory else (None, hamiltonian.FIRST_STEP)
        for start in (position, self.surface.modes[0].position):  # a dispersed start may have no mass
            if isinstance(at := self.at(start, normals), LatentState):
                return _Walker(self, at, step)
        raise InputError(NOT_COMPUTABLE)

    def at(self, position: Array, normals: Array | None) -> LatentState | _Nowhere:
        try:
            precise = isinstance(self.mover, SplitHamiltonian)  # as a gradient needs
            given = self.target.given(position, self.surface.centres(position[None])[0], precise=precise)
            return LatentState.at(given, np.zeros(given.problem.size) if normals is None else normals)
        except BEYOND_REACH:
            return _Nowhere(position)


@dataclass(frozen=True)
class _Walker:
    sampler: LatentSampler
    at: LatentState
    length: float  # of a Hamiltonian step

    def step(self, rng: np.random.Generator, warm_up: int | None) -> tuple["_Walker", bool, int]:
        density = partial(self.sampler.at, normals=self.at.normals)
        at, accepted, evaluations = self.sampler.mover.move(density, self.at, rng)
        at, chance = at.renewed(self.length, rng)
        length = self.length if warm_up is None else hamiltonian.tune(self.length, chance, warm_up)
        return _Walker(self.sampler, at, length), accepted, evaluations

    def draw(self, rng: np.random.Generator) -> dict[str, Any]:
        given = self.at.given
        return self.sampler.target.report(given.position, given.problem.effects(given.normal.place(self.at.normals)))

    @property
    def memory(self) -> Any:
        return {"normals": self.at.normals.tolist(), "step": self.length}
