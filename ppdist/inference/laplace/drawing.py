"""Ordinary draws from a surface.

Each draw has its own kernel parameters, but a factorisation for each would cost as much as a chain. So its effects
are drawn at the nearest of a few *anchors*, and then moved by as much as the surface's centre differs between the two.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ppdist.core.jit import Array
from ppdist.inference.laplace.approximation import Approximation
from ppdist.inference.marginal import Marginal
from ppdist.inference.streams import Purpose, generator

ANCHORS = 32
Label = tuple[int, int]  # a chain, and a draw's number in it


@dataclass(frozen=True)
class Anchored:
    number: int
    log_density: float
    deviations: Array  # (draws, effects): from the surface's centre at the anchor


def anchors(surface: Approximation, seed: int) -> Array:
    """They are draws themselves, so they also show how good the surface is where it matters."""
    rng = generator(seed, Purpose.ANCHOR)
    return np.array([surface.draw(rng) for _ in range(ANCHORS if len(surface.modes[0].position) else 1)])


def positions(surface: Approximation, seed: int, labels: Sequence[Label]) -> Array:
    return np.array([surface.draw(generator(seed, Purpose.PARAMETERS, *label)) for label in labels])


def nearest_anchor(surface: Approximation, anchors: Array, positions: Array) -> Array:
    whitener = np.linalg.cholesky(np.linalg.inv(surface.modes[0].covariance))
    return cdist(positions @ whitener, anchors @ whitener).argmin(axis=1)


def draw_at(
    marginal: Marginal, mode: Array, seed: int, number: int, anchor: Array, centre: Array, labels: Sequence[Label]
) -> Anchored:
    found, origin = marginal(anchor, centre), centre
    log_density = found.log_density
    if not log_density > -np.inf:  # the surface has spilled over a wall
        origin = (found := marginal(mode, None)).centre
    draw = found.drawer()
    effects = [draw(generator(seed, Purpose.LATENT, *label)) for label in labels]
    return Anchored(number, log_density, np.reshape(effects, (len(labels), len(centre))) - origin)
