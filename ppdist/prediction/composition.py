"""How the layers at a block of sites add up to what is predicted. Each `Predictand` chooses its composition."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ppdist.core.draws import mixing
from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.prediction.draws import Draws
from ppdist.prediction.group_effects import GroupEffects
from ppdist.prediction.integration.forms import ONE, LinearForm
from ppdist.prediction.outputs.converters import shifts_of
from ppdist.prediction.unequal_noise import SitePrecisions

if TYPE_CHECKING:
    from ppdist.prediction.request import PredictionRequest

# A trend of more SDs than this is added in float64. Up to it, float32 rounds by 500 × 6e-8 = 3e-5 SDs or less.
_FLOAT32_SDS = 500
# The SD that stands in where there is no nugget. A predictor on a link's scale is seldom known more closely.
_LINK_SD = 0.05


class Composition(Protocol):
    """The methods take the block's rows of `Sites.design`, and return (labels, sites, draws) arrays."""

    def spatial_effects(self, layers: Array, design: Array) -> Array:
        """What the (layers, sites, draws) values add to the result. It is linear in them."""

    def add_trends(self, effects: Array, design: Array) -> Array:
        """Add what does not depend on the processes to the spatial `effects`, which may be overwritten."""

    def forms(self, request: "PredictionRequest", draws: Draws) -> list[LinearForm]:
        """The same sum for each label, as integration takes it."""


@dataclass(frozen=True)
class LayersAlone:
    """The layers themselves, each around a constant if it has `levels`."""

    levels: Array | None = None  # (labels, draws)

    def spatial_effects(self, layers: Array, design: Array) -> Array:
        return layers

    def add_trends(self, effects: Array, design: Array) -> Array:
        return effects if self.levels is None else effects + self.levels[:, None]

    def forms(self, request: "PredictionRequest", draws: Draws) -> list[LinearForm]:
        levels = np.zeros((draws.layer_count, len(draws))) if self.levels is None else self.levels
        no_nugget = np.zeros(len(draws))
        return [LinearForm([ONE], level[:, None], [layer], [ONE], no_nugget) for layer, level in enumerate(levels)]


class Regression:
    """The linear predictors, η(s) = X(s) β + Z(s) w(s)."""

    def __init__(self, request: "PredictionRequest", draws: Draws) -> None:
        self._loading = request.model.loading
        self._trends = _trends(request, draws)

    def spatial_effects(self, layers: Array, design: Array) -> Array:
        """Z w: the sum over each predictor's layers, each times the covariate whose coefficient it varies."""
        loading = self._loading
        if loading.spatial and not loading.varying:
            return layers
        effects = np.zeros((len(self._trends), *layers.shape[1:]), layers.dtype)
        for layer, values in zip(loading.layers, layers, strict=True):
            covariate = design[:, self._trends[layer.predictor].columns.start + loading.column_of(layer)]
            mixing.add_scaled(effects[layer.predictor], values, covariate.astype(layers.dtype))
        return effects

    def add_trends(self, effects: Array, design: Array) -> Array:
        linear = effects
        for predictor, trend in enumerate(self._trends):
            rotated = design[:, trend.columns] @ trend.rotation.T
            if np.abs(rotated).max(initial=0.0) > trend.float32_limit:
                linear = linear.astype(np.float64, copy=False)
            blas.add_product(linear[predictor], rotated.astype(linear.dtype), trend.coefficients.astype(linear.dtype))
        return linear

    def forms(self, request: "PredictionRequest", draws: Draws) -> list[LinearForm]:
        loading = self._loading
        groups = GroupEffects(request.site_columns, draws)
        forms = []
        for predictor, (trend, span) in enumerate(zip(self._trends, loading.coefficient_spans, strict=True)):
            columns = list(range(trend.columns.start, trend.columns.stop))
            offset_coefficient = np.ones((len(draws), len(columns) - (span.stop - span.start)))
            own = {number: layer for number, layer in enumerate(loading.layers) if layer.predictor == predictor}
            multipliers = [columns[loading.column_of(layer)] if layer.coefficient else ONE for layer in own.values()]
            nugget = np.square(draws.nugget[:, loading.outcome_of(predictor)]).sum(axis=1) * request.needs.adds_nugget
            beta = np.hstack([draws.beta[:, span], offset_coefficient])
            forms.append(groups.extend(LinearForm(columns, beta, list(own), multipliers, nugget), predictor))
        precisions = SitePrecisions.of(request.site_columns, draws)
        if precisions is not None:
            forms = [form.with_precisions(precisions.averaged) for form in forms]
        shifts = shifts_of(request, draws)
        return forms if shifts is None else [forms[0].plus(shift) for shift in shifts]


@dataclass(frozen=True)
class _Trend:
    """One predictor's X β, with the (draws, coefficients) matrix of β factorised as Q R.

    In (X R') Q' nothing cancels, even with covariates in the millions, so the large second product can be in float32.
    """

    columns: slice  # of `Sites.design`
    rotation: Array  # R
    coefficients: Array  # Q'
    float32_limit: float  # the largest entry of X R' for which float32 will do

    @classmethod
    def of(cls, beta: Array, columns: slice, nugget_sd: float, *, has_offset: bool) -> "_Trend":
        offset_coefficient = np.ones((len(beta), int(has_offset)))
        orthonormal, rotation = np.linalg.qr(np.column_stack([beta, offset_coefficient]))
        limit = _FLOAT32_SDS * (nugget_sd or _LINK_SD) * np.sqrt(len(beta))
        return cls(columns, rotation, orthonormal.T.copy(), limit)


def _trends(request: "PredictionRequest", draws: Draws) -> list[_Trend]:
    loading = request.model.loading
    folded_nugget = sum(process.tau2.mean() for process in draws.processes)
    trends = []
    for predictor, span in enumerate(loading.coefficient_spans):
        outcome = loading.outcome_of(predictor)
        nugget_sd = np.sqrt(np.square(draws.nugget[:, outcome]).sum(axis=1).mean() + folded_nugget)
        has_offset = request.site_columns.uses_offset(request.model.designs[outcome])
        trends.append(
            _Trend.of(
                draws.beta[:, span], request.site_columns.outcome_spans[outcome], nugget_sd, has_offset=has_offset
            )
        )
    return trends
