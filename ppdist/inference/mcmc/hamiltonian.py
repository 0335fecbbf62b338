"""Hamiltonian moves in the standard normals u of a normal approximation.

The flow of the normal part is a rotation, which is followed exactly. Only what the approximation misses needs
steps, so a few of them cross the whole posterior, whatever its dimension.
"""

import math
from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.targets.marginal import BEYOND_REACH

_LONGEST_STEP = math.pi / 2  # a quarter turn, after which a normal has forgotten its start
FIRST_STEP = 0.5
_MOST_STEPS = 60
_WANTED_ACCEPTANCE = 0.8
_DIVERGED = 200.0  # a path whose energy spans more is given up, as its reverse would be


class _Located(Protocol):
    @property
    def normals(self) -> Array: ...

    @property
    def log_density(self) -> float: ...

    @property
    def force(self) -> Array:
        """The gradient of what the approximation misses. Any fixed function of u in its place keeps a move exact."""


_Spot = TypeVar("_Spot", bound=_Located)


def move(
    locate: Callable[[Array], _Spot],
    spot: _Spot,
    step: float,
    rng: np.random.Generator,
    width: float = 1.0,
    most: int = _MOST_STEPS,
    loose: int = 0,
) -> tuple[_Spot, float]:
    """The next spot, and the probability that the move had of being accepted.

    `width` is the posterior's largest variance in u. Paths grow with it, and vary more in length. The first
    `loose` numbers of u are nothing like standard normals. They fly straight, and their force is the whole gradient.
    """
    turn = _LONGEST_STEP * rng.uniform(0.8, 1.2) * width ** rng.uniform(0.4, 1.0)
    steps = min(math.ceil(turn / step - 0.2), most) or 1
    step = min(turn / steps, 1.2 * step)
    if rng.random() < 0.1:  # now and then shorter steps, for a steep wall or the neck of a funnel
        step, steps = 0.3 * step, max(steps, 3)
    momentum, end = rng.standard_normal(len(spot.normals)), spot
    energies = [momentum @ momentum / 2 - spot.log_density]
    cos, sin, back = (np.full(len(momentum), each) for each in (math.cos(step), math.sin(step), math.sin(step)))
    cos[:loose], sin[:loose], back[:loose] = 1.0, step, 0.0
    try:
        for _ in range(steps):
            with np.errstate(over="raise", invalid="raise"):
                momentum = momentum + step / 2 * end.force
                normals, momentum = cos * end.normals + sin * momentum, cos * momentum - back * end.normals
                end = locate(normals)
                momentum = momentum + step / 2 * end.force
                energies.append(momentum @ momentum / 2 - end.log_density)
                if not (math.isfinite(energies[-1]) and max(energies) - min(energies) < _DIVERGED):
                    return spot, 0.0
    except BEYOND_REACH:
        return spot, 0.0
    chance = math.exp(min(float(energies[0] - energies[-1]), 0.0))
    return (end if rng.random() < chance else spot), chance


def tune(step: float, chance: float, iteration: int) -> float:
    """A Robbins-Monro update of the step, for warm-up only."""
    return min(step * math.exp(2 * (chance - _WANTED_ACCEPTANCE) / (iteration + 3) ** 0.7), _LONGEST_STEP)
