"""A Gaussian response as a `Marginal`. τ² counts as an effect, because one factorisation serves all its values."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline

from ppdist.core.jit import Array
from ppdist.inference.targets.coordinates import blocks_of
from ppdist.inference.targets.gaussian import Evaluation, Target
from ppdist.inference.targets.marginal import NO_MASS, Draw, Slice

_STEP, _DEPTH, _MOST_STEPS = 0.6, 14.0, 2000  # of the rule over τ²'s z-score


@dataclass(frozen=True)
class GaussianMarginal:
    """A position is a shape. The effects are the knot values, β, τ²'s z-score, and the log misfit that it refers to."""

    target: Target

    @property
    def blocks(self) -> list[slice]:
        return blocks_of(self.target.coordinates.sizes)

    @property
    def operations(self) -> float:
        return self.target.operations

    def start(self, share: float, reach: float) -> Array:
        return self.target.start(share, reach)[1:]

    def __call__(self, position: Array, near: Array | None) -> Slice:
        at_score, misfit = self.target.at_shape(position)
        scores, heights = _walk(at_score)
        if len(scores) < 2:
            return NO_MASS
        fine = np.linspace(scores[0], scores[-1], 8 * len(scores))
        mass = cumulative_trapezoid(np.exp(CubicSpline(scores, heights - heights.max())(fine)), fine, initial=0)

        def effects(share: float, rng: np.random.Generator | None) -> Array:
            drawn = at_score(score := float(np.interp(share * mass[-1], mass, fine))).draw(rng)
            last = np.atleast_2d(drawn["knot_values"])[-1]  # a dynamic model is only surveyed, so one step will do
            return np.concatenate([last, drawn["beta"], [score, math.log(misfit)]])

        def drawer() -> Draw:
            return lambda rng: effects(rng.random(), rng)

        return Slice(heights.max() + math.log(mass[-1]), effects(0.5, None), drawer)

    def report(self, position: Array, effects: Array) -> dict[str, Any]:
        coordinates, (score, log_misfit) = self.target.coordinates, effects[-2:]
        shape = coordinates.shape(position)
        variances, _ = coordinates.variances(score, shape, math.exp(log_misfit), self.target.freedom)
        knot_values, beta = np.split(effects[:-2], [self.target.model.knots.shape[1]])
        return {"knot_values": knot_values, "beta": beta, **coordinates.report(shape, variances)}


def _walk(at_score: Callable[[float], Evaluation]) -> tuple[Array, Array]:
    """Outwards from zero, both ways, until the density has fallen away."""
    heights: dict[int, float] = {}
    top = -math.inf
    for steps in (range(_MOST_STEPS), range(-1, -_MOST_STEPS, -1)):
        for step in steps:
            height = at_score(step * _STEP).log_density
            if height > -math.inf:
                heights[step], top = height, max(top, height)
            if not height > top - _DEPTH:
                break
    order = sorted(heights)
    return _STEP * np.array(order), np.array([heights[step] for step in order])
