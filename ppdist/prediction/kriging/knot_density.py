"""Where adaptive knots went, as a field."""

import math
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.model.kernels.spatial import Kernel
from ppdist.prediction.draws import ProcessDraws

_BANDWIDTH = 0.25  # the SD of the smoothing kernel, in spacings of evenly spread knots: a round number
_BATCH_VALUES = 2_000_000  # sites × draws in one call, which is 32 MB


@dataclass(frozen=True)
class KnotDensity:
    """A `Field` whose mean is a kernel density estimate of each draw's knots, and whose scale is zero.

    The density is relative to that of an even spread over the study area.
    """

    model: FrozenModel
    draws: ProcessDraws

    @property
    def batch(self) -> int:
        return max(_BATCH_VALUES // len(self.draws), 1)

    @property
    def cost(self) -> int:
        return len(self.draws) * self.model.knots.shape[1]

    def __call__(self, points: Array) -> Array:
        adaptive = self.model.variation.adaptive
        assert adaptive is not None
        knot_count = self.model.knots.shape[1]
        point_count = points.shape[1]
        log_phi = -np.log([_BANDWIDTH * math.sqrt(2 * adaptive.area / knot_count)])
        knot_sets = [self.model.knot_points] if self.draws.knots is None else self.draws.knots
        sums = np.empty((len(knot_sets), point_count))
        weights = np.empty((knot_count, point_count))
        for total, knots in zip(sums, knot_sets, strict=True):
            Kernel("gaussian").from_knots(knots, log_phi)(points, weights)
            total[:] = weights.sum(axis=0)
        field = np.zeros((2, point_count, len(self.draws)))
        field[0] = sums.T
        return field / (2 * math.pi * _BANDWIDTH**2)
