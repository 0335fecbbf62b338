"""How the error of a shortcut is measured, in predictive SDs, before any covariate is known."""

from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.model.loading import INTERCEPT
from ppdist.prediction.draws import Draws


@dataclass(frozen=True)
class ErrorUnits:
    """Gives each field a unit of error at each site, which is a lower bound on its part of the predictive SD.

    If each field is wrong by t of its units, the prediction is wrong by at most t SDs, whatever the covariates are.

    With a nugget folded in, the root mean square of a field's scale will do. Without one that can vanish, so the spread
    over the draws is added: that of the field's mean plus its layer's own coefficient, less all that the other
    coefficients and the other fields of its class could cancel.
    """

    coefficients: Array  # (fields, 1, draws): each layer's own coefficient, unmixed as the fields are
    # For each class, a (draws, columns) orthonormal basis of a constant and the other coefficients. It is None if a
    # nugget has been folded in.
    cancelling_bases: list[Array] | None
    counts_scales: bool  # whether the fields' scales are those of noise in the result

    @classmethod
    def of(cls, model: FrozenModel, draws: Draws) -> "ErrorUnits":
        if draws.entries:  # the fields of a local A multiply the others, so each is held to its own spread
            constant = np.full((len(draws), 1), len(draws) ** -0.5)
            count = len(draws.fields)
            return cls(np.zeros((count, 1, len(draws))), [constant] * count, counts_scales=True)
        own, others = _split_coefficients(model, draws)
        if draws.has_factors:
            return _FactorUnits(own.T[:, None], None, counts_scales=True, mixing=draws.whole_mixing)
        unmixed = np.linalg.solve(draws.mixing, own.reshape(*draws.mixing.shape[:3], 1)).reshape(own.shape)
        bases = None
        if not draws.processes[0].tau2.any():
            spans = model.loading.coefficient_spans if model.loading.classes else [slice(None)]
            bases = [_orthonormal_basis(others[:, span]) for span in spans]
        return cls(unmixed.T[:, None], bases, counts_scales=not model.averages_residual)

    def __call__(self, fields: Array) -> Array:
        """The (fields, sites) units, from the (2, fields, sites, draws) means and scales."""
        noise_variances = np.mean(np.square(fields[1]), axis=2, dtype=np.float64) * self.counts_scales
        if self.cancelling_bases is None:
            return np.sqrt(noise_variances)
        classes = len(self.cancelling_bases)
        means = np.split(fields[0] + self.coefficients, classes)
        by_class = zip(means, np.split(noise_variances, classes), self.cancelling_bases, strict=True)
        return np.concatenate([_class_units(*parts) for parts in by_class])


@dataclass(frozen=True)
class _FactorUnits(ErrorUnits):
    """A factor's sign and rotation change from draw to draw, so the units follow from the SDs of the layers.

    Its `coefficients` are those of the layers themselves.
    """

    mixing: Array  # (draws, layers, factors)

    def __call__(self, fields: Array) -> Array:
        means = np.einsum("dlk,knd->lnd", self.mixing, fields[0]) + self.coefficients
        noise = np.square(self.mixing).mean(axis=0) @ np.square(fields[1]).mean(axis=2)
        reach = np.abs(self.mixing).sum(axis=2).mean(axis=0)  # of a unit error in every factor
        return np.broadcast_to((np.sqrt(means.var(axis=2) + noise) / reach[:, None]).min(axis=0), fields.shape[1:3])


def _split_coefficients(model: FrozenModel, draws: Draws) -> tuple[Array, Array]:
    """The (draws, layers) coefficients that the layers vary around, and β with zeros in their places."""
    loading = model.loading
    own = np.zeros((len(draws), len(loading.layers)))
    others = draws.beta.copy()
    for k, layer in enumerate(loading.layers):
        label = loading.predictors[layer.predictor], layer.coefficient or INTERCEPT
        if label in loading.coefficient_labels:
            column = loading.coefficient_labels.index(label)
            own[:, k] = others[:, column]
            others[:, column] = 0.0
    return own, others


def _orthonormal_basis(coefficients: Array) -> Array:
    nonzero = coefficients[:, coefficients.any(axis=0)]
    return np.linalg.qr(np.column_stack([np.ones(len(coefficients)), nonzero]))[0]


def _class_units(means: Array, noise_variances: Array, basis: Array) -> Array:
    """Each field's SD given the others of its class and the `basis`, over the root of the number of fields."""
    remainders = (means - means @ basis @ basis.T).transpose(1, 0, 2)
    covariances = remainders @ remainders.transpose(0, 2, 1) / len(basis)  # (sites, fields, fields)
    diagonal = np.einsum("nkk->nk", covariances)  # a view
    diagonal += noise_variances.T + 1e-12 * diagonal + 1e-30  # the last two keep the matrices invertible
    return (len(means) * np.einsum("nkk->kn", np.linalg.inv(covariances))) ** -0.5


def discrepancy(approximate: Array, reference: Array, units: Array) -> float:
    """The most by which a draw within ±2 scales of its mean differs between two fields, in each site's unit."""
    error = np.abs(approximate - reference)
    return float(((error[0] + 2 * error[1:].sum(axis=0)).max(axis=-1) / units).max())
