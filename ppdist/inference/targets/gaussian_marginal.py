"""One Gaussian outcome with τ² integrated out too, by quadrature. One factorisation serves all values of τ².

`OutcomesTarget` could serve the same Laplace fit. This marginal saves time over it, because its design has one
dimension fewer and needs no gradients. `benchmarks.variants` compares the two.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline

from ppdist.core.jit import Array
from ppdist.inference.targets.coordinates import blocks_of
from ppdist.inference.targets.marginal import NO_MASS, EffectDrawer, MarginalPoint, MarginalTarget
from ppdist.inference.targets.target import Evaluation

if TYPE_CHECKING:
    from ppdist.inference.targets.gaussian import GaussianTarget

# The rule over the z-score of τ², which is nearly standard normal. These are round numbers.
_NODE_SPACING = 0.6
_DEPTH = 14.0  # the nodes end where the log density has fallen by this much, which is a factor of about a million
_MOST_NODES = 2000  # on each side
_SUBDIVISIONS = 8  # of each interval, for the integral of the spline through the nodes


@dataclass(frozen=True)
class GaussianMarginal(MarginalTarget):
    """A position is a shape.

    The effects are the knot values, β, the z-score of τ², and the log of the sum of squares that the z-score refers to.
    Checkpoints hold effects, so that order is stored.
    """

    joint: "GaussianTarget"  # the posterior of the z-score and the shape together

    @property
    def blocks(self) -> list[slice]:
        return blocks_of(self.joint.coordinates.block_sizes)

    @property
    def operations(self) -> float:
        return self.joint.operations

    def start(self, share: float, relative_range: float) -> Array:
        return self.joint.start(share, relative_range)[1:]

    def __call__(self, position: Array, near: Array | None) -> MarginalPoint:
        at_score, sum_of_squares = self.joint.at_shape(position)
        scores, log_densities = _nodes(at_score)
        if len(scores) < 2:
            return NO_MASS
        grid = np.linspace(scores[0], scores[-1], _SUBDIVISIONS * len(scores))
        spline = CubicSpline(scores, log_densities - log_densities.max())
        mass = cumulative_trapezoid(np.exp(spline(grid)), grid, initial=0)

        def effects(probability: float, rng: np.random.Generator | None) -> Array:
            score = float(np.interp(probability * mass[-1], mass, grid))
            draw = at_score(score).draw(rng)
            # A dynamic model uses its marginal only for tuning, so the knot values of its last step will do.
            knot_values = np.atleast_2d(draw["knot_values"])[-1]
            return np.concatenate([knot_values, draw["beta"], [score, math.log(sum_of_squares)]])

        def drawer() -> EffectDrawer:
            return lambda rng: effects(rng.random(), rng)

        return MarginalPoint(log_densities.max() + math.log(mass[-1]), effects(0.5, None), drawer)

    def report(self, position: Array, effects: Array) -> dict[str, Any]:
        coordinates = self.joint.coordinates
        score, log_sum_of_squares = effects[-2:]
        shape = coordinates.shape(position)
        variances, _ = coordinates.variances(score, shape, math.exp(log_sum_of_squares), self.joint.freedom)
        knot_values, beta = np.split(effects[:-2], [self.model.knots.shape[1]])
        return {"knot_values": knot_values, "beta": beta, **coordinates.report(shape, variances)}


def _nodes(at_score: Callable[[float], Evaluation]) -> tuple[Array, Array]:
    """Step outwards from zero, both ways, until the density has fallen away. Returns z-scores and log densities."""
    log_densities: dict[int, float] = {}
    highest = -math.inf
    for numbers in (range(_MOST_NODES), range(-1, -_MOST_NODES, -1)):
        for number in numbers:
            log_density = at_score(number * _NODE_SPACING).log_density
            if log_density > -math.inf:
                log_densities[number] = log_density
                highest = max(highest, log_density)
            if not log_density > highest - _DEPTH:
                break
    order = sorted(log_densities)
    return _NODE_SPACING * np.array(order), np.array([log_densities[number] for number in order])
