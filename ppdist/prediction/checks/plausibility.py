"""Which predicted means are absurd, when they are set beside the responses at the plots."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.model.training_data import PlotColumns
from ppdist.prediction.outputs.layout import Layout
from ppdist.prediction.request import PredictionRequest

# The two faults of a mean, and the end of a warning that begins "the sites have".
FAR_BEYOND = "far beyond any plot's value"
OUTSIDE_INTERVAL = "outside its own 95% interval"
ABSURD = (
    f"a mean that is {FAR_BEYOND}, or {OUTSIDE_INTERVAL}. Do not use it. The usual causes are a curve that is "
    "extrapolated beyond the plots' covariates, and a transformed response whose tail is too heavy."
)
# The share of the plots' range by which a mean may stray, a round number.
_NEGLIGIBLE = 0.01
# The same for an interval that starts at 0. Where only 2.5% of the values are above zero it also ends there, though
# the mean may be that share of the largest value.
_NEGLIGIBLE_WITH_ZEROS = 0.03
_UNBOUNDED = (-1e30, 1e30)  # the range of an outcome that needs none, beside others that do


def response_ranges(model: FrozenModel, columns: PlotColumns) -> dict[str, dict[str, list[float]]]:
    """For each outcome without natural bounds, the range at the plots of its `value`, and for a count of its `rate`.

    The ends are rounded outwards to a tenth of the range or so, so that a confidential store reveals no plot's value.
    """
    ranges = {}
    for j, (name, outcome) in enumerate(zip(model.loading.outcomes, columns.outcomes(model), strict=True)):
        scales = model.family.of_outcome(j).ranges(columns.data[name][outcome.seen], outcome)
        if scales:
            ranges[name] = {scale: _rounded_range(values) for scale, values in scales.items()}
    return ranges


def _rounded_range(values: Array) -> list[float]:
    step = 10.0 ** np.floor(np.log10(np.ptp(values) or 1.0) - 0.5)
    return [float(step * np.floor(values.min() / step)), float(step * np.ceil(values.max() / step))]


@dataclass(frozen=True)
class Plausibility:
    """What the plots say of a prediction's outcomes or classes. Derived outcomes come last, and have no range."""

    low: tuple[float, ...] = ()  # for each outcome, the least value at the plots; empty if no range applies
    high: tuple[float, ...] = ()  # and the greatest
    is_biased: tuple[bool, ...] = ()  # for each label, whether the fit's mean at the plots is not their own

    @classmethod
    def of(cls, request: PredictionRequest, ranges: Mapping[str, Any], biased: Collection[str]) -> "Plausibility":
        """Make it from the fit's `response_ranges`, and the names of its `biased` outcomes or classes."""
        outcomes = request.model.loading.outcomes
        labels = request.description.labels or outcomes[:1]
        is_biased = tuple(label in biased or (label in request.derived_texts and bool(biased)) for label in labels)
        scale = request.needs.scale
        if not ranges or not scale:
            return cls(is_biased=is_biased)
        has_exposure = any(scales.get("rate", scales["value"]) != scales["value"] for scales in ranges.values())
        if scale == "value" and has_exposure:
            return cls(is_biased=is_biased)  # the plots' counts say nothing of those in another exposure
        low, high = np.transpose([ranges[name][scale] if name in ranges else _UNBOUNDED for name in outcomes])
        if request.change:  # which is then far beyond the plots if it is 1.5 times their whole range, up or down
            high = (high - low) / 2
            low = -high
        return cls(tuple(low.tolist()), tuple(high.tolist()), is_biased)

    def negatives(self, mean: Array) -> Array:
        """Flag the (labels, n) means that are clearly below zero where no plot is."""
        flags = np.zeros(mean.shape, dtype=bool)
        for j, (low, high) in enumerate(zip(self.low, self.high, strict=True)):
            flags[j] = (low >= 0) & (mean[j] < -_NEGLIGIBLE * (high - low))
        return flags

    def faults(self, mean: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Flag the (labels, n) means that are `FAR_BEYOND` the plots, and those `OUTSIDE_INTERVAL` of their own.

        Far means beyond the plots' range by more than the width of that range.
        """
        is_far = np.zeros(mean.shape, dtype=bool)
        is_outside = np.zeros(mean.shape, dtype=bool)
        for j, (low, high) in enumerate(zip(self.low, self.high, strict=True)):
            width = (high - low) or np.inf
            is_far[j] = (mean[j] < low - width) | (mean[j] > high + width)
            allowed = width * np.where(lower[j] == 0, _NEGLIGIBLE_WITH_ZEROS, _NEGLIGIBLE)
            is_outside[j] = np.maximum(mean[j] - upper[j], lower[j] - mean[j]) > allowed
        return is_far, is_outside

    def absurd_sites(self, layout: Layout, bands: Array) -> Array:
        """Flag the sites or pixels at which any outcome has either fault. `bands` is (bands, n), for one time."""
        if not self.low:
            return np.zeros(bands.shape[1], dtype=bool)
        parts = {variable.name: part for variable, part in layout.split(bands)}
        mean, lower, upper = (np.atleast_2d(parts[name]) for name in ("mean", "q2.5", "q97.5"))
        return np.asarray(np.any(self.faults(mean, lower, upper), axis=(0, 1)))
