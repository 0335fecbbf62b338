"""The spatial part of a prediction, straight from its formula."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.model.loading import INTERCEPT
from ppdist.prediction.draws import Draws, ProcessDraws
from ppdist.solver.linear_gaussian import unexplained

_ROWS = 512


class Field(Protocol):
    """Given draw d, a process at a new site s is mean(s, d) + scale(s, d) ε, with ε standard normal.

        mean = r(s)' R⁻¹ w        scale² = τ² + σ² (1 - r(s)' R⁻¹ r(s))

    The plain process leaves out the second term of the scale, and only a lone process has the first.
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
    draws: ProcessDraws

    @property
    def batch(self) -> int:
        """As many as memory allows, because each call factorises anew: keeping the factors takes draws × m²."""
        return max(4_000_000 // len(self.draws), 1)

    def __call__(self, sites: Array) -> Array:
        model, draws, count = self.model, self.draws, sites.shape[1]
        mean, variance = out = np.zeros((2, len(draws), count))
        variance += draws.tau2[:, None]
        for d in range(len(draws)):
            basis = draws.basis(model, d)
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
    """From the fields alone: a unit for each, in which their errors add up to no more predictive SDs at any covariates.

    With a nugget in it, the root mean square of a field's scale will do. Without one that can vanish, so the spread
    over the draws is added: that of its mean and its layer's own coefficient, less all that the other coefficients and
    the other fields of its class could cancel.
    """

    levels: Array  # (fields, 1, draws): those own coefficients, unmixed as the fields are
    others: list[Array] | None  # for each class, (draws, p) and orthonormal: a constant, and the other coefficients
    noisy: bool  # whether the scales are those of noise in the result

    @classmethod
    def of(cls, model: FrozenModel, draws: Draws) -> "Yardstick":
        if draws.entries:  # they multiply each other, so each is held to its own spread
            constant, count = np.full((len(draws), 1), len(draws) ** -0.5), len(draws.fields)
            return cls(np.zeros((count, 1, len(draws))), [constant] * count, True)
        loading, beta = model.loading, draws.beta.copy()
        levels: Array = np.zeros((len(draws), len(loading.layers)))
        for k, layer in enumerate(loading.layers):
            if (
                own := (loading.predictors[layer.predictor], layer.coefficient or INTERCEPT)
            ) in loading.coefficient_labels:
                column = loading.coefficient_labels.index(own)
                levels[:, k], beta[:, column] = beta[:, column], 0.0
        levels = np.linalg.solve(draws.mixing, levels.reshape(*draws.mixing.shape[:3], 1)).reshape(levels.shape)
        rest = (beta[:, span] for span in (loading.coefficient_spans if loading.classes else [slice(None)]))
        others = [np.linalg.qr(np.column_stack([np.ones(len(draws)), each[:, each.any(axis=0)]]))[0] for each in rest]
        return cls(levels.T[:, None], None if draws.processes[0].tau2.any() else others, not model.averages_residual)

    def __call__(self, values: Array) -> Array:
        """(fields, sites), from (2, fields, sites, draws)."""
        variances = np.mean(np.square(values[1]), axis=2, dtype=np.float64) * self.noisy
        if self.others is None:
            return np.sqrt(variances)
        units, totals = [], np.split(values[0] + self.levels, len(self.others))
        for total, own, basis in zip(totals, np.split(variances, len(totals)), self.others, strict=True):
            rest = (total - total @ basis @ basis.T).transpose(1, 0, 2)
            covariances = rest @ rest.transpose(0, 2, 1) / len(basis)
            diagonal = np.einsum("nkk->nk", covariances)
            diagonal += own.T + 1e-12 * diagonal + 1e-30
            units.append((len(total) * np.einsum("nkk->kn", np.linalg.inv(covariances))) ** -0.5)
        return np.concatenate(units)


def discrepancy(found: Array, reference: Array, units: Array) -> float:
    """The most by which a draw within ±2 scales moves between two results of fields, in each site's unit."""
    error = np.abs(found - reference)
    return float(((error[0] + 2 * error[1:].sum(axis=0)).max(axis=-1) / units).max())
