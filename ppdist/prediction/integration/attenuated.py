"""Moment fields for separate logits, from whose odds the residual is averaged out.

A draw's linear predictor is then divided by √(1 + c² v), where v is the variance that the knots miss. That factor
differs from draw to draw and multiplies β too, so the fields are the moments of whole coefficients: of β plus any
layer, attenuated for a typical v. A site's own multipliers then correct the attenuation by one factor for all draws.
"""

from collections.abc import Sequence

import numpy as np

from ppdist.core.distributions import cornish_fisher, linear_forms
from ppdist.core.jit import Array
from ppdist.core.linalg.gram import slices_of
from ppdist.prediction.integration.conditionals import Conditionals, Piece
from ppdist.prediction.integration.forms import ONE, LinearForm
from ppdist.prediction.integration.moments import Joint, Moments

# c², where Φ(c x) is close to expit(x). So the mean of expit(η + √v ε) is about expit(η / √(1 + c² v)).
LOGISTIC_PRECISION = (16 * 3**0.5 / (15 * np.pi)) ** 2
_ENDS = np.array([-1.96, 1.96])  # the normal scores of a 95% interval
_TYPICAL_ROWS = 16  # of covariates, over which the typical v is averaged: a round number


class AttenuatedMoments(Moments):
    """The fields of one class, with all its draws in one group.

    The coefficients are the form's value at the reference row, and then those of the covariates' steps from that row.
    So large covariates do not cancel in float32.
    """

    group_counts = (1,)

    def __init__(
        self, forms: Sequence[LinearForm], conditionals: Conditionals, groups: Sequence[Array], rows: Array
    ) -> None:
        super().__init__(forms, conditionals, groups, rows)
        (self._form,) = forms
        form = self._form
        self._centre = form.covariates(self._reference, np.empty(0))
        self._coefficients = np.vstack([self._centre.T @ form.beta.T, form.beta.T])
        typical = [self._variance_loads(form, row[:, None]) for row in rows.T[:_TYPICAL_ROWS]]
        self._typical_loads = sum(typical[1:], typical[0]) / len(typical)
        count = len(self._coefficients)
        sizes = [count, count * (count + 1) // 2, len(self._groups[0].noise), 1, 2]
        self._means, self._covariance, self._missed, self._typical, self._shape = slices_of(sizes)
        self.size = sum(sizes)

    def fields(self, piece: Piece) -> Array:
        form = self._form
        dtype = piece.means.dtype
        count = piece.means.shape[2]
        coefficients = np.repeat(self._coefficients.astype(dtype)[..., None], count, axis=2)
        at_reference = form.multipliers(self._reference).astype(dtype)
        for layer, column, multiplier in zip(form.layers, form.multiplier_columns, at_reference, strict=True):
            coefficients[0] += multiplier * piece.means[layer]
            if column != ONE:
                coefficients[1 + form.columns.index(column)] += piece.means[layer]
        typical = self._typical_loads.astype(dtype) @ piece.terms
        coefficients *= _attenuation(typical)

        fields = np.empty((self.size, count), dtype)
        fields[self._means] = coefficients.mean(axis=1)
        coefficients -= fields[self._means, None]
        fields[self._covariance] = linear_forms.lower_products(coefficients)
        fields[self._missed] = self._groups[0].noise.astype(dtype) @ piece.terms
        fields[self._typical] = typical.mean(axis=0)
        fields[self._shape] = cornish_fisher.shape_of_mixture(coefficients[0], np.zeros_like(typical))
        return fields

    def at(self, fields: Array, design: Array) -> Joint:
        count = fields.shape[1]
        steps = np.vstack([np.ones(count), self._form.covariates(design, np.empty(0)) - self._centre])
        multipliers = self._form.multipliers(design)
        variance, missed = np.zeros((2, count), fields.dtype)
        linear_forms.add_bilinear(variance, steps, steps, fields[self._covariance], 0, 0)
        linear_forms.add_bilinear(missed, multipliers, multipliers, fields[self._missed], 0, 0)
        correction = _attenuation(missed) / _attenuation(fields[self._typical])
        mean = correction * (steps * fields[self._means]).sum(axis=0).astype(fields.dtype)
        covariance = np.square(correction) * variance
        shape = fields[self._shape][None, None]
        return Joint(self._weights, mean[None], covariance[None, None], shape, np.zeros_like(mean[None]))

    def statistics(self, fields: Array) -> tuple[Array, Array]:
        """The form's means and variances at the reference row, and at a few typical ones.

        With no noise to smooth it, its shape matters too. So what that adds to each end of its 95% interval follows.
        """
        rows = np.hstack([self._reference, self._rows[:, : len(self._form.layers)]])
        joints = [self.at(fields, np.broadcast_to(row[:, None], (len(row), fields.shape[1]))) for row in rows.T]
        means = [each.mean[0, 0] for each in joints]
        variances = [each.covariance[0, 0, 0] for each in joints]
        eta = joints[0].marginal(0)
        corrections = eta.at_scores(_ENDS)[:, 0] - eta.mean - _ENDS[:, None] * eta.sd
        return np.array([*means, *corrections]), np.array([*variances, variances[0], variances[0]])

    def mixture(self, form_number: int, piece: Piece, design: Array) -> tuple[Array, Array]:
        means, variances = super().mixture(form_number, piece, design)
        return means * _attenuation(variances), np.zeros_like(variances)


def _attenuation(variances: Array) -> Array:
    return np.asarray(1 / np.sqrt(1 + float(LOGISTIC_PRECISION) * np.maximum(variances, 0)))
