"""What a field is, and the field of a process straight from its formula."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.prediction.draws import ProcessDraws
from ppdist.prediction.sites import Sites
from ppdist.solver.linear_gaussian import unexplained

Blocks = Iterator[tuple[Array, Array]]  # blocks of sites: the indices of each, and the fields there

_BASIS_SITES = 512  # the sites whose basis is computed at a time: a round number that keeps it small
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

    def __call__(self, points: Array) -> Array:
        """The mean and the scale at (axes, n) points, as one array of shape (2, n, draws)."""


@dataclass(frozen=True)
class DirectField:
    """The exact field: one factorisation, one set of correlations and one triangular product a draw, in float64."""

    model: FrozenModel
    draws: ProcessDraws

    @property
    def batch(self) -> int:
        """As many as memory allows, because each call factorises anew. To keep the factors would take draws × m²."""
        return max(_BATCH_VALUES // len(self.draws), 1)

    def __call__(self, points: Array) -> Array:
        draws = self.draws
        count = points.shape[1]
        field = np.zeros((2, len(draws), count))
        mean, variance = field
        variance += draws.tau2[:, None]
        for d in range(len(draws)):
            basis = draws.basis(self.model, d)
            whitened = basis.inverse @ draws.knot_values[d]
            for start in range(0, count, _BASIS_SITES):
                part = slice(start, min(start + _BASIS_SITES, count))
                block = basis.fill(points[:, part], np.empty((len(whitened), part.stop - start)))
                mean[d, part] = whitened @ block
                if self.model.process.keeps_residual:
                    variance[d, part] += draws.sigma2[d] * unexplained(block)
        np.sqrt(variance, out=variance)
        return np.ascontiguousarray(field.transpose(0, 2, 1))
