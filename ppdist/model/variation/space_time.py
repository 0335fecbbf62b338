"""A process over space and continuous time, whose knots have places and times (Banerjee et al. 2008, 2.6).

Its parameters belong to its kernel, a `SpaceTimeKernel`.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from ppdist.axes.clock import Clock
from ppdist.core.jit import Array
from ppdist.model.kernels.space_time import SpaceTimeKernel
from ppdist.model.kernels.spatial import Kernel
from ppdist.model.terms.design import Design
from ppdist.model.variation.timed import Timed

if TYPE_CHECKING:
    from ppdist.model.frozen import FrozenModel


@dataclass(frozen=True)
class SpaceTime(Timed):
    name = "a space-time model"
    processes = ("modified", "plain", "full", "nearest")
    takes_two_ranges = False

    @property
    def knot_clock(self) -> Clock:
        return self.clock

    def description(self, kernel: Kernel) -> str:
        assert isinstance(kernel, SpaceTimeKernel)
        return self._describe(f"{kernel.in_time} in space and time")

    def arguments(self, kernel: Kernel) -> dict[str, Any]:
        assert isinstance(kernel, SpaceTimeKernel)
        return super().arguments(kernel) | {"time": self.clock.column, "time_kernel": kernel.in_time}

    def knots_argument(self, model: "FrozenModel") -> pd.DataFrame:
        """A table of the knots' coordinates and times."""
        table = pd.DataFrame(model.knots.T, columns=list(model.coords))
        table[self.clock.column] = self.clock.coordinate(model.knot_times)
        return table

    def extend(self, kernel: Kernel, time_kernel: str | None) -> Kernel:
        return SpaceTimeKernel.around(kernel, "separable" if time_kernel is None else time_kernel)

    def fitted_to(self, clock: Clock | None, design: Design, matrix: Array) -> Self:
        assert clock is not None
        return replace(self, clock=clock)
