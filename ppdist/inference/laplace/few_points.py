"""The two quick designs of Eidsvik et al. (2012): the mode alone, and a central composite design around it.

Either takes the posterior of the covariance parameters for a few weighted points. The effects are drawn at those points
themselves, so they keep their own uncertainty in full.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

from ppdist.core.jit import Array
from ppdist.core.linalg.symmetric import eigen
from ppdist.inference.laplace.approximation import Approximation
from ppdist.inference.laplace.evaluation_cache import EvaluationCache
from ppdist.inference.modes import Mode

# The composite design's radius, over the root of its dimension, as in Rue, Martino and Chopin (2009), 6.5. It must
# exceed 1 for the centre to have a positive weight.
_RADIUS = 1.1


class Rule(NamedTuple):
    """A rule of integration for a standard normal. Its first point is the centre."""

    points: Array  # (points, dimension)
    weights: Array


def mode_alone(dimension: int) -> Rule:
    return Rule(np.zeros((1, dimension)), np.ones(1))


def central_composite(dimension: int) -> Rule:
    """The centre, and on one sphere the ends of the axes and some corners of a cube. It is exact for cubics.

    The corners are a folded Hadamard design. That has them all in up to three dimensions, and grows linearly.
    """
    if not dimension:
        return mode_alone(dimension)
    corners = hadamard(2 ** math.ceil(math.log2(dimension)))[:, :dimension]
    half = _RADIUS * np.vstack([corners, dimension**0.5 * np.eye(dimension)])
    sphere = np.unique(np.vstack([half, -half]), axis=0)
    weights = np.append(1 - _RADIUS**-2, np.full(len(sphere), _RADIUS**-2 / len(sphere)))
    return Rule(np.vstack([np.zeros(dimension), sphere]), weights)


@dataclass(frozen=True)
class FewPoints(Approximation):
    mode: Mode
    positions: Array  # (points, parameters), with the mode first
    log_densities: Array  # of the marginal there
    log_masses: Array  # that each stands for
    effects: Array  # (points, effects): their centres there

    @classmethod
    def around(cls, rule_of: Callable[[int], Rule], modes: Sequence[Mode], cache: EvaluationCache) -> "FewPoints":
        """Lay a rule along the principal axes of the highest mode, and correct its weights by the density there."""
        mode = modes[0]
        normals, weights = rule_of(len(mode.position))
        variances, directions = eigen(mode.covariance)
        positions = mode.position + normals * variances**0.5 @ directions.T
        log_densities = cache.log_densities(positions)
        log_normals = -(np.square(normals) + np.log(2 * np.pi * variances)).sum(axis=1) / 2
        log_masses = np.log(weights) + log_densities - log_normals
        return cls(mode, positions, log_densities, log_masses, np.array(cache.nearest_centres(positions)))

    @property
    def modes(self) -> list[Mode]:
        return [self.mode]

    @property
    def centre(self) -> Array:
        return np.asarray(self.effects[0])

    @property
    def log_mass(self) -> float:
        return float(logsumexp(self.log_masses))

    @property
    def own_error(self) -> float:
        """So few points cannot bound it."""
        return math.inf

    def anchors(self, count: int, rng: np.random.Generator) -> Array:
        """Its own points, whatever the count."""
        return self.positions

    def draw_near(self, anchors: Array, rng: np.random.Generator) -> tuple[int, Array]:
        number = int(rng.choice(len(anchors), p=softmax(self.log_masses)))
        return number, anchors[number]

    def log_density(self, positions: Array) -> Array:
        return self.log_densities[self._nearest(positions)]

    def centres(self, positions: Array) -> Array:
        return self.effects[self._nearest(positions)]

    def _nearest(self, positions: Array) -> Array:
        return np.asarray(cdist(positions, self.positions).argmin(axis=1))
