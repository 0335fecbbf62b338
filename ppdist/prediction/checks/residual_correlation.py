"""How much spatial structure a fit has left in its residuals."""

import math

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.model.knots.geometry import nearest_other
from ppdist.model.training_data import TrainingData
from ppdist.prediction.draws import Draws
from ppdist.prediction.kriging.direct import DirectField

_MOST_PAIRS = 4000  # which leave a standard error of 0.02
_FEWEST_PLACES = 30  # a round number. With fewer, three standard errors are over 0.69.
_DRAWS = 20  # for the posterior mean of the fitted values: a round number
# About 0.6 of random points are their nearest neighbour's own nearest. Their pairs count twice, once from each end.
_VARIANCE_INFLATION = 1.6


def neighbour_correlation(model: FrozenModel, draws: Draws, plots: TrainingData) -> float:
    """A lower bound on the correlation between the residuals at a place and at the nearest other place.

    It is the highest estimate for any Gaussian outcome, less three standard errors, and is at least zero.
    """
    draws = draws.thin(_DRAWS)
    places = model.space.embed(plots.coordinates.T)
    points = places if plots.region is None else np.vstack([places, plots.region])
    bounds = [0.0]
    for outcome, seen in enumerate(plots.seen):
        one_at_each_place = np.unique(places[:, seen], axis=1, return_index=True)[1]
        rows = np.flatnonzero(seen)[one_at_each_place]
        if len(rows) < _FEWEST_PLACES:
            continue
        chosen = np.random.default_rng(0).permutation(len(rows))[:_MOST_PAIRS]
        neighbours = nearest_other(places[:, rows])[1][chosen]
        rows = rows[np.concatenate([chosen, neighbours])]
        first, second = np.split(_residuals(model, draws, plots, outcome, rows, points.take(rows, axis=1)), 2)
        correlation = float(first @ second / (first @ first + second @ second) * 2)
        bounds.append(correlation - 3 * math.sqrt(_VARIANCE_INFLATION / len(first)))
    return max(bounds)


def _residuals(
    model: FrozenModel, draws: Draws, plots: TrainingData, outcome: int, rows: Array, points: Array
) -> Array:
    """One outcome's responses in these rows, less the posterior means of the trend and the projection on the knots."""
    assert plots.response is not None and plots.design is not None
    spans = model.loading.coefficient_spans
    processes = [DirectField(model, process)(points)[0] for process in draws.processes]
    layers = draws.mixed(np.array(processes)).mean(axis=2)
    multipliers = model.loading.multipliers([plots.design[rows, span] for span in spans])[outcome]
    trend = plots.design[rows, spans[outcome]] @ draws.beta[:, spans[outcome]].mean(axis=0)
    return plots.response[rows, outcome] - (trend + (multipliers * layers).sum(axis=0))
