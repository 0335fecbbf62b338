"""Ordinary draws from an approximation.

Each draw has its own covariance parameters, but a factorisation for each would cost as much as a chain. So its effects
are drawn at an *anchor* close by, and then moved by as much as the approximation's centre differs between the two.
Close matters: knot values that do not suit a draw's variances and ranges are magnified between the knots.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.laplace.approximation import Approximation
from ppdist.inference.stages import FLAG_CODEC, Stages
from ppdist.inference.streams import Purpose, generator
from ppdist.inference.targets.marginal import MarginalTarget

# These are round numbers, which trade factorisations against the distance from a draw to its anchor.
_GRID_ANCHORS = 32  # a costly fit takes half; without a grid, it is the least number
_MOST_ANCHORS = 500
_ANCHOR_OPERATIONS = 3e11  # of all anchors together, without a grid


class Label(NamedTuple):
    """The place of a draw in the store, which also seeds it."""

    chain: int
    draw: int


@dataclass(frozen=True)
class AnchorRequest:
    """An anchor, and the draws that it is to give effects for."""

    number: int
    position: Array
    centre: Array  # the approximation's centre of the effects there
    labels: list[Label]


@dataclass(frozen=True)
class AnchorDraws:
    number: int
    log_density: float  # of the marginal at the anchor
    deviations: Array  # (draws, effects): from the approximation's centre at the anchor


def anchor_count(marginal: MarginalTarget) -> int:
    if marginal.blocks is not None:
        return _GRID_ANCHORS if marginal.is_cheap else _GRID_ANCHORS // 2
    return int(np.clip(_ANCHOR_OPERATIONS / max(marginal.operations, 1.0), _GRID_ANCHORS, _MOST_ANCHORS))


def marginal_for_draws(stages: Stages, marginal: MarginalTarget, approximation: Approximation) -> MarginalTarget:
    """Switch to refined draws of the effects, if the marginal offers them and they differ at the mode."""
    refined = marginal.with_refined_draws()
    if refined is None:
        return marginal
    compare = partial(marginal.refining_moves_coefficients, approximation.modes[0].position, approximation.centre)
    (differs,) = stages.run({"refined/coefficients": compare}, FLAG_CODEC)
    return refined if differs else marginal


def draw_positions(
    approximation: Approximation, anchors: Array, seed: int, labels: Sequence[Label]
) -> tuple[Array, Array]:
    """Return the number of each draw's anchor, and the (draws, d) positions."""
    draws = [approximation.draw_near(anchors, generator(seed, Purpose.PARAMETERS, *label)) for label in labels]
    numbers = np.array([number for number, _ in draws], dtype=int)
    return numbers, np.reshape([position for _, position in draws], (len(labels), anchors.shape[1]))


def draw_effects(
    marginal: MarginalTarget, mode: Array, seed: int, requests: Sequence[AnchorRequest]
) -> list[AnchorDraws]:
    """Factorise at each anchor and draw there. The position `mode` stands in for an anchor that has no mass."""
    return [_draw_at(marginal, mode, seed, request) for request in requests]


def _draw_at(marginal: MarginalTarget, mode: Array, seed: int, request: AnchorRequest) -> AnchorDraws:
    point = marginal(request.position, request.centre)
    log_density = point.log_density
    origin = request.centre
    if not log_density > -np.inf:  # the approximation has spilled over a wall
        point = marginal(mode, None)
        origin = point.centre
    draw = point.drawer()
    effects = [draw(generator(seed, Purpose.LATENT, *label)) for label in request.labels]
    return AnchorDraws(request.number, log_density, np.reshape(effects, (len(effects), len(origin))) - origin)
