"""What a field is, and the field of a process straight from its formula."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.prediction.draws import ProcessDraws
from ppdist.prediction.kriging.projector import Projector
from ppdist.prediction.sites import Sites

Blocks = Iterator[tuple[Array, Array]]  # blocks of sites: the indices of each, and the fields there

_BATCH_VALUES = 4_000_000  # sites × draws in one call, which is 64 MB of means and scales


class Kriging(Protocol):
    """Evaluates the fields of all processes at sites."""

    def blocks(self, sites: Sites, without: Array | None = None) -> Blocks:
        """Yield the fields, block by block, as (2 or more, processes, sites, draws) arrays whose first entry is means.

        `without` numbers a plot for each site, which is left out there if the plots are conditioned on directly.
        """


class Field(Protocol):
    """Given draw d, a process at a new site s is mean(s, d) + scale(s, d) ε, with ε standard normal.

        mean = r(s)' R⁻¹ w        scale² = τ² + σ² (1 - r(s)' R⁻¹ r(s))

    Here w holds the values at the knots, R their correlations, and r(s) their correlations with s. The plain process
    leaves out the second term of the scale, and only a lone process that has the nugget folded in has the first.
    """

    @property
    def batch(self) -> int:
        """How many sites to ask for at a time."""

    @property
    def cost(self) -> int:
        """Roughly the multiplications that one site takes."""

    def __call__(self, points: Array) -> Array:
        """The mean and the scale at (axes, n) points, as one array of shape (2, n, draws)."""


class DirectField:
    """The exact field, in float64. It takes a factorisation and a triangular product for each distinct kernel."""

    def __init__(self, model: FrozenModel, draws: ProcessDraws) -> None:
        self.model = model
        self.draws = draws
        self._projector = Projector(model, draws)

    @property
    def batch(self) -> int:
        """As many as memory allows, because a call may have to factorise anew."""
        return max(_BATCH_VALUES // len(self.draws), 1)

    @property
    def cost(self) -> int:
        draw_count, knots = self.draws.knot_values.shape
        return knots * (draw_count + self._projector.node_count * knots // 2)

    def __call__(self, points: Array) -> Array:
        draws = self.draws
        field = np.zeros((2, len(draws), points.shape[1]))
        mean, variance = field
        shares = self._projector.project(points, mean)
        variance += draws.tau2[:, None]
        if self.model.process.keeps_residual:
            variance += draws.sigma2[:, None] * shares[self._projector.labels]
        np.sqrt(variance, out=variance)
        return np.ascontiguousarray(field.transpose(0, 2, 1))
