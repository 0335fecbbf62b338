"""Hamiltonian moves of all unknowns at once, in the standard normals u of their normal approximation.

The flow of the normal part is a rotation, which is followed exactly. Only what the approximation misses needs
steps, so a few of them cross the whole posterior, whatever the number of knots.
"""

import math
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.latent.target import Given
from ppdist.inference.target import BEYOND_REACH

_LONGEST_STEP = math.pi / 2  # a quarter turn, after which a normal has forgotten its start
FIRST_STEP = 0.5
_MOST_STEPS = 40
_WANTED_ACCEPTANCE = 0.8


@dataclass(frozen=True)
class Spot:
    given: Given
    normals: Array
    log_density: float  # exact, of the position and the normals
    force: Array  # the gradient of what the approximation misses

    @property
    def position(self) -> Array:
        return self.given.position

    @classmethod
    def at(cls, given: Given, normals: Array) -> "Spot":
        with np.errstate(all="ignore"):
            point = given.problem(given.normal.place(normals))
        log_density = given.log_prior + point.log_density + given.normal.log_scale
        return cls(given, normals, log_density, given.normal.whiten(point.gradient) + normals)


def move(spot: Spot, step: float, rng: np.random.Generator) -> tuple[Spot, float]:
    """The next spot, and the probability that the move had of being accepted."""
    # Now and then shorter steps, for the steep wall on one side of a rare class or a zero count.
    step *= 0.3 if rng.random() < 0.1 else 1.0
    turn = _LONGEST_STEP * rng.uniform(0.8, 1.2)
    steps = min(math.ceil(turn / step - 0.2), _MOST_STEPS) or 1
    step = min(turn / steps, 1.2 * step)
    momentum, end = rng.standard_normal(len(spot.normals)), spot
    energy = momentum @ momentum / 2 - spot.log_density
    try:
        with np.errstate(over="raise", invalid="raise"):
            for _ in range(steps):
                momentum = momentum + step / 2 * end.force
                normals = math.cos(step) * end.normals + math.sin(step) * momentum
                momentum = math.cos(step) * momentum - math.sin(step) * end.normals
                end = Spot.at(spot.given, normals)
                momentum = momentum + step / 2 * end.force
            gain = float(energy - momentum @ momentum / 2 + end.log_density)
    except BEYOND_REACH:
        return spot, 0.0
    chance = math.exp(min(gain, 0.0)) if math.isfinite(gain) else 0.0
    return (end if rng.random() < chance else spot), chance


def tune(step: float, chance: float, iteration: int) -> float:
    """A Robbins-Monro update of the step, for warm-up only."""
    return min(step * math.exp(2 * (chance - _WANTED_ACCEPTANCE) / (iteration + 3) ** 0.7), _LONGEST_STEP)
