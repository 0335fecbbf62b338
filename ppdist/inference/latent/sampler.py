"""Exact MCMC for the families that are not Gaussian.

The chain holds the unknowns as standard normals of their Laplace approximation. So a move of the kernel parameters
carries β and all the knot values along, almost as if they were integrated out, and a Hamiltonian move then renews
them. The approximation only has to be a fixed function of the position: every move is judged by the exact density.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference import metropolis
from ppdist.inference.laplace.surface import Surface
from ppdist.inference.latent import hamiltonian
from ppdist.inference.latent.hamiltonian import Spot
from ppdist.inference.latent.target import LatentTarget
from ppdist.inference.metropolis import Proposal
from ppdist.inference.target import BEYOND_REACH


@dataclass(frozen=True)
class _Candidate:
    position: Array
    log_density: float
    spot: Spot | None


@dataclass(frozen=True)
class LatentSampler:
    target: LatentTarget
    surface: Surface  # its centres are where the searches for a mode start
    burn_in = 80

    def resume(self, position: Array, memory: Any) -> "_Walker":
        normals, step = (np.array(memory["normals"]), memory["step"]) if memory else (None, hamiltonian.FIRST_STEP)
        return _Walker(self, self.at(position, normals), step)

    def at(self, position: Array, normals: Array | None) -> _Candidate:
        try:
            given = self.target.given(position, self.surface.centres(position[None])[0], precise=False)
            spot = Spot.at(given, np.zeros(given.problem.size) if normals is None else normals)
        except BEYOND_REACH:
            return _Candidate(position, -math.inf, None)
        return _Candidate(position, spot.log_density, spot)


@dataclass(frozen=True)
class _Walker:
    sampler: LatentSampler
    at: _Candidate
    length: float  # of a Hamiltonian step

    def step(self, proposal: Proposal, rng: np.random.Generator, warm_up: int | None) -> tuple["_Walker", bool]:
        normals, length = None if self.at.spot is None else self.at.spot.normals, self.length
        at, accepted = metropolis.step(lambda position: self.sampler.at(position, normals), proposal, self.at, rng)
        if at.spot is not None:
            spot, chance = hamiltonian.move(at.spot, length, rng)
            at = replace(at, log_density=spot.log_density, spot=spot)
            length = length if warm_up is None else hamiltonian.tune(length, chance, warm_up)
        return _Walker(self.sampler, at, length), accepted

    def draw(self, rng: np.random.Generator) -> dict[str, Any]:
        assert self.at.spot is not None
        given = self.at.spot.given
        return self.sampler.target.report(
            given.position, given.problem.effects(given.normal.place(self.at.spot.normals))
        )

    @property
    def memory(self) -> Any:
        assert self.at.spot is not None
        return {"normals": self.at.spot.normals.tolist(), "step": self.length}
