"""A forecast's total follows the range that the knots' own changes show, whatever range the kernel has."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from tests import oracles
from tests.making import prepared
from tests.prediction import test_absorption as known
from tests.prediction.test_absorption import DRAWS, SIGMA2, YEARS

PHI = 1e-4  # of the kernel, at which the knots are strongly correlated
TIME_RANGE = 3.0  # so that most of a forecast is new


@pytest.mark.parametrize(("factor", "year"), [(1, 2005.0), (np.e**2, 2005.0), (np.e**2, 1999.0)])
@pytest.mark.parametrize("dynamic", [False, True])
def test_the_mean_over_the_knots_varies_as_their_own_history_does(dynamic, factor, year, monkeypatch):
    monkeypatch.setattr("ppdist.prediction.predictor.match_moments", lambda *_: None)
    model = prepared("height ~ 1", known.plots_at(YEARS, 30), time="year", dynamic=dynamic, knots=9).model
    places = np.unique(model.knots.T, axis=0)
    knots = np.column_stack([np.tile(model.knots.T, (4, 1)), np.repeat(YEARS, 9)]) if dynamic else model.knot_points.T
    root = np.linalg.cholesky(SIGMA2 * oracles.over_time("separable", knots, knots, factor * PHI, TIME_RANGE))
    parameters = known.PARAMETERS | {"phi": PHI, "range": 3 / PHI, "time_range": TIME_RANGE}

    def draw(rng):
        values = rng.standard_normal((DRAWS, len(root))) @ root.T
        stored = {"knot_values": values.reshape(DRAWS, 4, 9) if dynamic else values, "beta": np.zeros((DRAWS, 1))}
        return known.draws_of(model, stored, parameters)

    found = known.block_means(model, draw, None, (year,), sites=places)
    known.assert_follows(found, 0, np.sqrt(SIGMA2 * np.exp(-factor * PHI * cdist(places, places)).mean()))
