"""How much spatial structure a fit has left in its residuals."""

import math

import numpy as np

from ppdist.model.frozen import FrozenModel
from ppdist.model.knots.geometry import nearest_other
from ppdist.model.training_data import TrainingData
from ppdist.prediction.draws import Draws
from ppdist.prediction.kriging.direct import DirectField

_MOST_PAIRS, _DRAWS = 4000, 20


def neighbour_correlation(model: FrozenModel, draws: Draws, plots: TrainingData) -> float:
    """Between the residuals at a site and at the nearest other one: the highest of any Gaussian outcome, less three
    standard errors."""
    assert plots.response is not None and plots.design is not None
    draws, places, loading, found = draws.thin(_DRAWS), model.space.embed(plots.coordinates.T), model.loading, [0.0]
    sites = places if plots.region is None else np.vstack([places, plots.region])
    for outcome, (seen, span) in enumerate(zip(plots.seen, loading.coefficient_spans, strict=True)):
        rows = np.flatnonzero(seen)[np.unique(places[:, seen], axis=1, return_index=True)[1]]
        if len(rows) < 30:
            continue
        chosen = np.random.default_rng(0).permutation(len(rows))[:_MOST_PAIRS]
        rows = rows[np.concatenate([chosen, nearest_other(places[:, rows])[1][chosen]])]
        processes = [DirectField(model, each)(sites.take(rows, axis=1))[0] for each in draws.processes]
        layers = draws.mixed(np.array(processes)).mean(axis=2)
        multipliers = loading.multipliers([plots.design[rows, each] for each in loading.coefficient_spans])[outcome]
        fitted = plots.design[rows, span] @ draws.beta[:, span].mean(axis=0) + (multipliers * layers).sum(axis=0)
        first, second = np.split(plots.response[rows, outcome] - fitted, 2)
        # Most pairs are there twice, once from each end.
        found.append(float(first @ second / (first @ first + second @ second) * 2) - 3 * math.sqrt(1.6 / len(first)))
    return max(found)
