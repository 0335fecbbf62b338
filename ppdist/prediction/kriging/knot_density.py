"""Where adaptive knots went, as a field."""

import math
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.model.kernels.spatial import Kernel
from ppdist.prediction.draws import ProcessDraws

_BANDWIDTH = 0.25  # of the knots' spacing


@dataclass(frozen=True)
class KnotDensity:
    """Each draw's knots, smoothed by a normal kernel, over what an even spread would give."""

    model: FrozenModel
    draws: ProcessDraws

    @property
    def batch(self) -> int:
        return max(2_000_000 // len(self.draws), 1)

    def __call__(self, sites: Array) -> Array:
        model, count, adaptive = self.model, self.model.knots.shape[1], self.model.variation.adaptive
        assert adaptive is not None
        log_phi = -np.log([_BANDWIDTH * math.sqrt(2 * adaptive.area / count)])
        layouts = [model.knot_points] if self.draws.knots is None else self.draws.knots
        sums, bumps = np.empty((len(layouts), sites.shape[1])), np.empty((count, sites.shape[1]))
        for total, knots in zip(sums, layouts, strict=True):
            Kernel("gaussian").from_knots(knots, log_phi)(sites, bumps)
            total[:] = bumps.sum(axis=0)
        out = np.zeros((2, sites.shape[1], len(self.draws)))
        out[0] = sums.T
        return out / (2 * math.pi * _BANDWIDTH**2)
