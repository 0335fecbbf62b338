"""A posterior predictive check of the mean: what a fit predicts at its own plots, beside what was measured there."""

from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.model.training_data import PlotColumns
from ppdist.prediction.draws import Draws
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.sites import Points, Sites
from ppdist.prediction.timed import sampling_predictor

# For a log response with an SD of 2, these leave a Monte Carlo error of about 2%, well below the bias that is reported.
_MOST_PLOTS = 5000
_MOST_VALUES = 100_000  # plots × draws
_MOST_DRAWS = 200  # each costs a factorisation
_SUPPORT_DRAWS = 10  # which tell the share of negative values among 100 plots to within 1%


def plot_means(model: FrozenModel, draws: Draws, columns: PlotColumns, *, exact: bool = True) -> list[dict[str, Any]]:
    """Compare the means at the plots, on the response's own scale. A large table is checked on a random sample.

    There is a record for each outcome or class, with its `name`, the `observed` and the `predicted` mean, the standard
    error `se` of their difference, and the mean absolute value `size` against which that difference is judged. An
    outcome that is never negative, in a family that may be, also has its `zero_share` and a `negative_share`.
    """
    rows = np.random.default_rng(0).permutation(len(columns.values))[:_MOST_PLOTS]
    request = PredictionRequest.at_plots(model, model.family.expectation)
    rows = rows[_sites(request, columns, rows).defined]
    if not len(rows):
        return []
    predictor = sampling_predictor(
        request, draws.thin(min(_MOST_VALUES // len(rows), _MOST_DRAWS)), seed=0, exact=exact
    )
    means = predictor.predict(_sites(request, columns, rows))[: request.description.size]
    supports = _supports(model, draws, columns, rows)
    records = []
    for (name, observed), predicted in zip(columns.observed_by_label(model).items(), means, strict=True):
        seen = np.isfinite(observed[rows])
        if seen.sum() > 1:
            records.append({"name": name, **_compared(observed[rows][seen], predicted[seen]), **supports.get(name, {})})
    return records


def _sites(request: PredictionRequest, columns: PlotColumns, rows: Array) -> Sites:
    places = Points.numbered(columns.places(request.model)[:, rows], rows)
    return request.sites_at(places, {name: values[rows] for name, values in columns.data.items()})


def _supports(model: FrozenModel, draws: Draws, columns: PlotColumns, rows: Array) -> dict[str, dict[str, float]]:
    """The shares of zeros at the plots and of negative predictions, for additive outcomes that are never negative."""
    suspects = {
        j: name
        for j, name in enumerate(model.loading.outcomes)
        if model.family.of_outcome(j).is_additive and np.nanmin(columns.data[name]) >= 0
    }
    if not suspects:
        return {}
    request = PredictionRequest.at_plots(model, model.family.observation)
    predictor = sampling_predictor(request, draws.thin(_SUPPORT_DRAWS), seed=0, exact=True)
    samples = predictor.sample(_sites(request, columns, rows))
    negatives = np.sum([(sample.values < 0).sum(axis=(1, 2)) for _, sample in samples], axis=0)
    return {
        name: {
            "zero_share": float(np.mean(columns.data[name][np.isfinite(columns.data[name])] == 0)),
            "negative_share": float(negatives[j] / len(rows) / _SUPPORT_DRAWS),
        }
        for j, name in suspects.items()
    }


def _compared(observed: Array, predicted: Array) -> dict[str, float]:
    largest = float(np.finfo(np.float32).max)  # JSON cannot hold the infinity that a prediction may overflow to
    predicted = np.clip(np.nan_to_num(predicted, nan=largest), -largest, largest)
    # The spread of the residuals is the noise in the difference. But a few wild predictions must not excuse themselves.
    spread = min(np.std(observed - predicted, ddof=1), np.std(observed, ddof=1))
    return {
        "observed": float(observed.mean()),
        "predicted": float(predicted.mean()),
        "se": float(spread / np.sqrt(len(observed))),
        "size": float(np.abs(observed).mean()),
    }
