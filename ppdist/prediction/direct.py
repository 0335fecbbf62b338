"""The spatial part of a prediction, straight from its formula."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.solver import unexplained
from ppdist.model.frozen import FrozenModel
from ppdist.model.kernels import KnotBasis
from ppdist.prediction.draws import PredictorDraws

_ROWS = 512


class Field(Protocol):
    """Given draw d, a linear predictor at a new site s is x(s)'β + mean(s, d) + scale(s, d) ε, with ε standard normal.

        mean = r(s)' R⁻¹ w        scale² = τ² + σ² (1 - r(s)' R⁻¹ r(s))

    The plain process leaves out the second term of the scale, and only a Gaussian response has the first.
    """

    @property
    def batch(self) -> int:
        """How many sites to ask for at a time."""

    def __call__(self, sites: Array) -> Array:
        """Mean and scale at (axes, n) sites, as one array of shape (2, n, draws)."""


@dataclass(frozen=True)
class DirectField:
    """One factorisation, one set of correlations and one triangular product for each draw, in float64."""

    model: FrozenModel
    draws: PredictorDraws

    @property
    def batch(self) -> int:
        """As many as memory allows, because each call factorises anew: keeping the factors takes draws × m²."""
        return max(4_000_000 // len(self.draws), 1)

    def __call__(self, sites: Array) -> Array:
        model, draws, count = self.model, self.draws, sites.shape[1]
        mean, variance = out = np.zeros((2, len(draws), count))
        variance += draws.tau2[:, None]
        for d in range(len(draws) if model.process.spatial else 0):
            basis = KnotBasis.at(model.kernel, model.knot_points, draws.kernel[d])
            whitened = basis.inverse @ draws.knot_values[d]
            for start in range(0, count, _ROWS):
                part = slice(start, min(start + _ROWS, count))
                block = basis.fill(sites[:, part], np.empty((len(whitened), part.stop - start)))
                mean[d, part] = whitened @ block
                if model.process.keeps_residual:
                    variance[d, part] += draws.sigma2[d] * unexplained(block)
        np.sqrt(variance, out=variance)
        return np.ascontiguousarray(out.transpose(0, 2, 1))


@dataclass(frozen=True)
class Yardstick:
    """From a field alone: a number that the predictive SD at a site is never below, whatever its covariates.

    With a nugget, the root mean square of the scale will do. Without one that can vanish, so the spread over the draws
    is added: that of the mean and the intercept, less all that the other coefficients could cancel.
    """

    intercept: Array
    others: Array | None  # (draws, p), orthonormal: a constant, and those coefficients

    @classmethod
    def of(cls, model: FrozenModel, draws: PredictorDraws) -> "Yardstick":
        constant = np.array([name == "Intercept" for name in model.design.coefficients], dtype=bool)
        others = np.linalg.qr(np.column_stack([np.ones(len(draws)), draws.beta[:, ~constant]]))[0]
        return cls(draws.beta[:, constant].sum(axis=1), None if model.family.gaussian else others)

    def __call__(self, values: Array) -> Array:
        variance = np.mean(np.square(values[1]), axis=1)
        if self.others is not None:
            total = values[0] + self.intercept
            variance = variance + np.mean(np.square(total - total @ self.others @ self.others.T), axis=1) + 1e-30
        return np.sqrt(variance)


def discrepancy(found: Array, reference: Array, units: Array) -> float:
    """The most by which a draw within ±2 scales moves between two results of a field, in each site's unit."""
    error = np.abs(found - reference)
    return float(((error[0] + 2 * error[1]).max(axis=1) / units).max())
