"""The shares of the variance among the plots that the covariates, any groups, the process and the noise hold.

In each draw, the noise has one minus the Bayesian R² (Gelman et al. 2019). An additive response is on its transformed
scale, where the rest is divided among the summands of the linear predictor in proportion to their variances. Behind a
link, those variances say little of the response's. There the summands are added in turn, and each has what it adds to
the squared correlation between the expected and the measured values.
"""

import functools
import itertools
from collections.abc import Iterable

import numpy as np

from ppdist.core.jit import Array
from ppdist.prediction.at_plots.part import Part


def variance_shares(part: Part, rows: Array, linear: Array) -> list[dict[str, Array]]:
    """For each outcome, the draws of each source's share, from the `linear` predictors at these plots."""
    model = part.model
    linear = linear[:, part.is_own[rows]]
    plots = part.columns.rows(rows[part.is_own[rows]])
    count = len(plots.values)
    summands = {"covariates": part.trend(plots.data, count)}
    if model.groups.blocks:
        summands["groups"] = part.group_effects(plots.data, count)
    if model.process.spatial:
        summands["process"] = part.spatial_effects(linear, plots.data)
    observed = np.array([*plots.observed_by_label(model).values()])

    @functools.cache
    def expected_in_turn() -> list[Array]:
        """The expected values of all outcomes, after each summand has been added."""
        _, *running_sums = itertools.accumulate(summands.values(), initial=part.offsets(plots.data, count))
        return [part.expected(values, plots.data, are_measured=True) for values in running_sums]

    by_outcome = []
    for j, outcome in enumerate(plots.outcomes(model)):
        family = model.family.of_outcome(j)
        if family.is_additive:
            span = model.loading.predictors_of(j)
            fitted = linear[span][:, outcome.seen] - outcome.offset[:, None]
            explained = _r_squared((outcome.values - outcome.offset)[None], fitted)
            variances = np.array([_variance(values[span][:, outcome.seen]) for values in summands.values()])
            shares = explained * variances / np.maximum(variances.sum(axis=0), 1e-300)
        else:
            labels = slice(None) if family.classes else slice(j, j + 1)
            sizes = family.sizes(outcome.trials, outcome.offset)
            *partly_fitted, fitted = (
                expected[labels][:, outcome.seen] * (outcome.trials / sizes)[:, None] for expected in expected_in_turn()
            )
            measured = observed[labels][:, outcome.seen] / sizes
            explained = _r_squared(measured, fitted)
            shares = _added_in_turn((_squared_correlation(measured, own) for own in partly_fitted), explained)
        by_outcome.append(dict(zip(summands, shares, strict=True)) | {"noise": 1 - explained})
    return by_outcome


# These take (labels, plots) measured values and (labels, plots, draws) fitted ones, and give a value for each draw.


def _variance(values: Array) -> Array:
    return np.asarray(values.var(axis=1).sum(axis=0))


def _r_squared(measured: Array, fitted: Array) -> Array:
    return np.asarray(_variance(fitted) / (_variance(fitted) + _variance(measured[..., None] - fitted)))


def _squared_correlation(measured: Array, fitted: Array) -> Array:
    centred = (measured - measured.mean(axis=1, keepdims=True))[..., None]
    covariance = (centred * (fitted - fitted[:, :1])).mean(axis=1).sum(axis=0).clip(0)
    return np.asarray(covariance**2 / np.maximum(_variance(centred) * _variance(fitted), 1e-300))


def _added_in_turn(partial_shares: Iterable[Array], whole: Array) -> Array:
    """The steps from 0 through the partial shares to the whole. None is negative."""
    reached = np.maximum.accumulate([0 * whole, *partial_shares, whole]).clip(0, whole)
    return np.diff(reached, axis=0)
