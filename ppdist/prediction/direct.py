"""The spatial part of a prediction, straight from its formula."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.solver import unexplained
from ppdist.model.frozen import FrozenModel
from ppdist.model.kernels import KnotBasis
from ppdist.prediction.draws import Draws

_ROWS = 512


class Field(Protocol):
    """Given draw d, a new observation at s is x(s)'β + mean(s, d) + scale(s, d) ε, with ε standard normal.

        mean = r(s)' R⁻¹ w        scale² = τ² + σ² (1 - r(s)' R⁻¹ r(s))

    The plain process leaves out the second term of the scale.
    """

    @property
    def dtype(self) -> Any: ...

    @property
    def batch(self) -> int:
        """How many sites to ask for at a time."""

    def __call__(self, sites: Array) -> Array:
        """Mean and scale at (axes, n) sites, as one array of shape (2, n, draws)."""


@dataclass(frozen=True)
class DirectField:
    """One factorisation, one set of correlations and one triangular product for each draw, in float64."""

    model: FrozenModel
    draws: Draws
    dtype = np.float64

    @property
    def batch(self) -> int:
        """As many as memory allows, because each call factorises anew: keeping the factors takes draws × m²."""
        return max(4_000_000 // len(self.draws), 1)

    def __call__(self, sites: Array) -> Array:
        model, draws, count = self.model, self.draws, sites.shape[1]
        mean, variance = out = np.zeros((2, len(draws), count))
        variance += draws.tau2[:, None]
        for d in range(len(draws) if model.process.spatial else 0):
            basis = KnotBasis.at(model.kernel, model.knot_points, draws.phi[d])
            whitened = basis.inverse @ draws.knot_values[d]
            for start in range(0, count, _ROWS):
                part = slice(start, min(start + _ROWS, count))
                block = basis.fill(sites[:, part], np.empty((len(whitened), part.stop - start)))
                mean[d, part] = whitened @ block
                if model.process.keeps_residual:
                    variance[d, part] += draws.sigma2[d] * unexplained(block)
        np.sqrt(variance, out=variance)
        return np.ascontiguousarray(out.transpose(0, 2, 1))


def discrepancy(found: Array, reference: Array) -> float:
    """The most by which a draw within ±2 scales moves between two results of a field, in predictive SDs.

    The unit is the root mean square of the scale, which a site's predictive SD is never below.
    """
    error = np.abs(found - reference)
    unit = np.sqrt(np.mean(np.square(reference[1]), axis=1))
    return float(((error[0] + 2 * error[1]).max(axis=1) / unit).max())
