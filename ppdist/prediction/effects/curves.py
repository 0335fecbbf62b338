"""Partial dependence (Friedman 2001): the plots' mean expected response if all had the same value of one covariate.

Each plot keeps its other covariates, its groups and its spatial effect. So a curve is on the response's own scale, and
at the level of the survey.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.formula.levels import level_number
from ppdist.prediction.at_plots.part import Part

# These are round numbers.
_POINTS = 41  # along a curve
_FEW_VALUES = 12  # of a covariate, up to which its curve has a point at each
_WORK = 1e8  # plots × points × draws × labels of all curves together, which takes a few seconds
_FEWEST_PLOTS = 60  # that a curve averages over, if there are as many
_MOST_PLOTS = 500


def values_along(parts: Sequence[Part], name: str, rows: Array) -> Array:
    """The values of a covariate at which its curve is evaluated: its levels, or numbers over the plots' range."""
    values = parts[0].columns.data[name][rows]
    levels = [design.levels[name] for part in parts for design in part.model.designs if name in design.levels]
    if levels:
        shared = [level for level in levels[0] if all(level in others for others in levels)]
        return np.array(shared, object) if values.dtype == object else np.array([*map(level_number, shared)])
    distinct = np.unique(values)
    return distinct if len(distinct) <= _FEW_VALUES else np.linspace(distinct[0], distinct[-1], _POINTS)


class PartialDependence:
    """`linear` has each part's (predictors, plots, draws) linear predictors at the plots with the numbers `rows`."""

    def __init__(self, parts: Sequence[Part], rows: Array, linear: Sequence[Array], curve_count: int) -> None:
        self._parts = parts
        self._rows = rows
        self._trends = [part.trend(part.data(rows), len(rows)) for part in parts]
        self._rests = []  # all that no covariate changes. A count is for one unit of exposure.
        for part, own, trend in zip(parts, linear, self._trends, strict=True):
            keeps_offset = part.model.family.expectation_of_one.uses_offset
            self._rests.append(own - trend - (0 if keeps_offset else part.offsets(part.data(rows), len(rows))))
        affordable = _WORK / (curve_count * _POINTS * sum(own[:, 0].size for own in linear))
        self._count = min(int(np.clip(affordable, _FEWEST_PLOTS, _MOST_PLOTS)), len(rows))

    def along(self, name: str, values: Array, fixed: Mapping[str, Any]) -> Array:
        """The (labels, values, draws) curve of a covariate. Other covariates may be `fixed` at one value.

        It averages over plots that are spread evenly in that covariate. Their linear predictors are shifted to the mean
        of all plots, so that this sample adds next to no error.
        """
        order = np.argsort(self._parts[0].columns.data[name][self._rows], kind="stable")
        sample = order[((np.arange(self._count) + 0.5) * len(order) / self._count).astype(int)]
        rests = []
        for rest, trend in zip(self._rests, self._trends, strict=True):
            linear = rest + trend
            rests.append(rest[:, sample] + (linear.mean(axis=1) - linear[:, sample].mean(axis=1))[:, None])

        repeated = np.tile(self._rows[sample], len(values))
        expected: Any = 1.0
        for part, rest in zip(self._parts, rests, strict=True):
            data = part.data(repeated) | {name: np.repeat(values, self._count)}
            data |= {other: np.full(len(repeated), value, data[other].dtype) for other, value in fixed.items()}
            linear = part.trend(data, len(repeated)) + np.tile(rest, (1, len(values), 1))
            expected = expected * part.expected(linear, data, are_measured=False)
        return np.asarray(expected.reshape(len(expected), len(values), self._count, -1).mean(axis=2))
