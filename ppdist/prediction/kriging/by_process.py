"""Several processes that were drawn at the plots' sites, each kriged from its own values there.

Those values have no noise, and the processes are independent. So each is a model of its own, and k of them cost k times
one, where kriging them together would cost k³ times.
"""

import math
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import neighbours
from ppdist.model.frozen import FrozenModel
from ppdist.prediction.draws import Draws
from ppdist.prediction.kriging.direct import Blocks
from ppdist.prediction.kriging.nearby import NearbyKriging
from ppdist.prediction.simulation.surfaces import Surfaces
from ppdist.prediction.sites import Sites

_BATCH_VALUES = 2_000_000  # layers × sites × draws in a block
# Each process is held to this round share of the tolerance, since its own check cannot see what the others cancel.
_TOLERANCE_SHARE = 0.5


def lone_processes(model: FrozenModel, draws: Draws) -> tuple[FrozenModel, list[Draws]]:
    """A model with one process and no trend, and for each process its draws as those of that model."""
    count = len(draws)
    nothing = np.empty((count, 0))
    return model.with_lone_process(), [
        Draws(nothing, [process], np.ones((count, 1, 1, 1)), np.zeros((count, 1, 1)), nothing, draws.plots, values)
        for process, values in zip(draws.processes, draws.processes_at_sites.swapaxes(0, 1), strict=True)
    ]


@dataclass(frozen=True)
class _OneSurface:
    """The `Surfaces` of one of the processes."""

    surfaces: Surfaces
    process: int

    @property
    def seed(self) -> int:
        return self.surfaces.seed

    def __call__(self, points: Array, dtype: type = np.float32) -> Array:
        return self.surfaces(points, dtype)[self.process, None]


class KrigingByProcess:
    """A `Kriging` whose fields are the means and the scales of the processes, like those from the knots alone."""

    def __init__(self, model: FrozenModel, draws: Draws, tolerance: float | None, surfaces: Surfaces | None) -> None:
        lone, by_process = lone_processes(model, draws)
        own_tolerance = tolerance and _TOLERANCE_SHARE * tolerance / math.sqrt(len(by_process))
        self._krigings = [
            NearbyKriging(lone, own, own_tolerance, None if surfaces is None else _OneSurface(surfaces, process))
            for process, own in enumerate(by_process)
        ]
        self._draw_count = len(draws)
        self._layer_count = draws.layer_count

    def blocks(self, sites: Sites, without: Array | None = None) -> Blocks:
        if not len(sites):
            return
        order = neighbours.spatial_order(sites.points.T)
        batch = max(_BATCH_VALUES // self._layer_count // self._draw_count, 1)
        for members in np.split(order, range(batch, len(order), batch)):
            fields = np.empty((2, len(self._krigings), len(members), self._draw_count))
            for process, kriging in enumerate(self._krigings):
                for within, own in kriging.blocks(sites[members], None if without is None else without[members]):
                    fields[:, process, within] = own[:, 0]
            yield members, fields
