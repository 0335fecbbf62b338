"""The integrator of split Hamiltonian Monte Carlo (Shahbaba et al. 2014), which several samplers share.

It moves the standard normals u of a normal approximation. The flow of the normal part is a rotation, which is followed
exactly. Only what the approximation misses needs steps, so a few of them cross the whole posterior, whatever its
dimension.
"""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.targets.target import NUMERICAL_ERRORS

_QUARTER_TURN = math.pi / 2  # after which a normal has forgotten its start
# The rest are round numbers.
FIRST_STEP_SIZE = 0.5
_MOST_STEPS = 60
_TARGET_ACCEPTANCE = 0.8
SHORT_STEP_SHARE = 0.1  # of the moves, which take shorter steps for a steep wall or the neck of a funnel
_DIVERGENCE = 200.0  # a path whose energy spans more is given up, as its reverse would be


class WhitenedPoint(Protocol):
    """A point of a path."""

    @property
    def normals(self) -> Array: ...

    @property
    def log_density(self) -> float: ...

    @property
    def force(self) -> Array:
        """The gradient of what the approximation misses. Any fixed function of u in its place keeps a move exact."""


_Point = TypeVar("_Point", bound=WhitenedPoint)


class Move(NamedTuple, Generic[_Point]):
    point: _Point  # the end of the path if that was accepted, and else its start
    acceptance: float  # the probability that it had of being accepted
    evaluations: int


def move(
    evaluate: Callable[[Array], _Point],
    start: _Point,
    step_size: float,
    rng: np.random.Generator,
    width: float = 1.0,
    most_steps: int = _MOST_STEPS,
    unsplit: int = 0,
    short_share: float = SHORT_STEP_SHARE,
) -> Move[_Point]:
    """Follow one path, and accept or refuse its end.

    `width` is the posterior's largest variance in u. Paths grow with it, and vary more in length. The first `unsplit`
    numbers of u are nothing like standard normals. They take plain leapfrog steps, with the whole gradient as force.
    """
    step_size, steps = _random_path(step_size, width, most_steps, short_share, rng)
    momentum = rng.standard_normal(len(start.normals))
    cos = np.full(len(momentum), math.cos(step_size))
    sin = np.full(len(momentum), math.sin(step_size))
    restoring = sin.copy()
    cos[:unsplit] = 1.0
    sin[:unsplit] = step_size
    restoring[:unsplit] = 0.0

    end = start
    energies = [momentum @ momentum / 2 - start.log_density]
    evaluations = 0
    try:
        for _ in range(steps):
            with np.errstate(over="raise", invalid="raise"):
                momentum = momentum + step_size / 2 * end.force
                normals = cos * end.normals + sin * momentum
                momentum = cos * momentum - restoring * end.normals
                evaluations += 1
                end = evaluate(normals)
                momentum = momentum + step_size / 2 * end.force
                energies.append(momentum @ momentum / 2 - end.log_density)
                if not (math.isfinite(energies[-1]) and max(energies) - min(energies) < _DIVERGENCE):
                    return Move(start, 0.0, evaluations)
    except NUMERICAL_ERRORS:
        return Move(start, 0.0, evaluations)
    acceptance = math.exp(min(float(energies[0] - energies[-1]), 0.0))
    return Move(end if rng.random() < acceptance else start, acceptance, evaluations)


def _random_path(
    step_size: float, width: float, most_steps: int, short_share: float, rng: np.random.Generator
) -> tuple[float, int]:
    """Choose the size and the number of a path's steps. They vary, so that no periodic orbit can trap a chain."""
    length = _QUARTER_TURN * rng.uniform(0.8, 1.2) * width ** rng.uniform(0.4, 1.0)
    steps = min(math.ceil(length / step_size - 0.2), most_steps) or 1
    step_size = min(length / steps, 1.2 * step_size)
    if rng.random() < short_share:
        return 0.3 * step_size, max(steps, 3)
    return step_size, steps


def adapt_step_size(step_size: float, acceptance: float, iteration: int) -> float:
    """A Robbins-Monro update towards the target acceptance, for warm-up only."""
    return min(step_size * math.exp(2 * (acceptance - _TARGET_ACCEPTANCE) / (iteration + 3) ** 0.7), _QUARTER_TURN)
