"""A process over space and continuous time, whose knots have places and times (Banerjee et al. 2008, 2.6).

Its parameters belong to its kernel, a `SpaceTimeKernel`.
"""

from dataclasses import dataclass, replace
from typing import Self

from ppdist.axes.clock import Clock
from ppdist.core.jit import Array
from ppdist.model.terms.design import Design
from ppdist.model.variation.base import FEWER_KNOTS, Variation


@dataclass(frozen=True)
class SpaceTime(Variation):
    clock: Clock

    name = "a space-time model"
    processes = ("modified", "plain", "full")
    takes_regions = False
    takes_two_ranges = False
    default_knots = FEWER_KNOTS  # places, each of which has a knot at several times

    @property
    def knot_clock(self) -> Clock:
        return self.clock

    def fitted_to(self, clock: Clock | None, design: Design, matrix: Array) -> Self:
        assert clock is not None
        return replace(self, clock=clock)
