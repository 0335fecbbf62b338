"""Ordinary draws from an approximation.

Each draw has its own kernel parameters, but a factorisation for each would cost as much as a chain. So its effects
are drawn at an *anchor* close by, and then moved by as much as the surface's centre differs between the two. Close
matters: knot values that do not suit a draw's variances and ranges are magnified between the knots.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.inference.laplace.approximation import Approximation
from ppdist.inference.streams import Purpose, generator
from ppdist.inference.targets.marginal import Marginal

_ON_GRIDS, _MOST, _BUDGET = 32, 500, 3e11  # anchors, and the operations of all their evaluations
_Label = tuple[int, int]  # a chain, and a draw's number in it
_Order = tuple[int, Array, Array, list[_Label]]  # an anchor's number, position and centre, and the draws that it serves


@dataclass(frozen=True)
class Anchored:
    number: int
    log_density: float
    deviations: Array  # (draws, effects): from the surface's centre at the anchor


def anchor_count(marginal: Marginal, *, cheap: bool) -> int:
    if marginal.blocks is not None:
        return _ON_GRIDS if cheap else _ON_GRIDS // 2
    return int(np.clip(_BUDGET / max(marginal.operations, 1.0), _ON_GRIDS, _MOST))


def positions(surface: Approximation, anchors: Array, seed: int, labels: Sequence[_Label]) -> tuple[Array, Array]:
    """Each draw's anchor, and its position."""
    drawn = [surface.draw_near(anchors, generator(seed, Purpose.PARAMETERS, *label)) for label in labels]
    shape = len(labels), anchors.shape[1]
    return np.array([number for number, _ in drawn], dtype=int), np.reshape([at for _, at in drawn], shape)


def draw_at(marginal: Marginal, mode: Array, seed: int, orders: Sequence[_Order]) -> list[Anchored]:
    return [_draw_at(marginal, mode, seed, *order) for order in orders]


def _draw_at(
    marginal: Marginal, mode: Array, seed: int, number: int, anchor: Array, centre: Array, labels: Sequence[_Label]
) -> Anchored:
    found, origin = marginal(anchor, centre), centre
    log_density = found.log_density
    if not log_density > -np.inf:  # the surface has spilled over a wall
        origin = (found := marginal(mode, None)).centre
    draw = found.drawer()
    effects = [draw(generator(seed, Purpose.LATENT, *label)) for label in labels]
    return Anchored(number, log_density, np.reshape(effects, (len(labels), len(centre))) - origin)
