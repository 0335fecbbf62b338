"""Patches that share their plots: what they hold, and how close they come to the full process."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ppdist.prediction.choice import predictor_of
from ppdist.prediction.kriging.patches import Patches
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.timed import sampling_predictor
from tests.making import CRS, NORTH, SIDE, WEST, make_plots, prepared, sites_of
from tests.prediction.test_nearby import some_draws

CORNER = np.array([15, 60])
RNG = np.random.default_rng(0)
SCATTERED = RNG.random((600, 2))
LAYOUTS = {
    "even": SCATTERED,
    "clusters": SCATTERED[:150].repeat(4, axis=0) + RNG.normal(0, 0.002, (600, 2)),
    "a strip and a heap": np.vstack([SCATTERED[:400] * [1, 0.02], 0.7 + 0.01 * SCATTERED[400:]]),
}


@pytest.mark.parametrize("crs", [CRS, "EPSG:4326"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_places_keep_nearly_all_their_own_nearest_plots_and_have_weights_that_sum_to_one(layout, crs):
    scale = 10_000 if crs == CRS else 1
    plots = pd.DataFrame(scale * (LAYOUTS[layout] + CORNER), columns=["x", "y"]).assign(value=SCATTERED[:, 0])
    model = prepared("value ~ 1", plots, crs, process="nearest", knots=9).model
    places = model.space.embed(plots[["x", "y"]].to_numpy().T)
    sites = model.space.embed(scale * (np.random.default_rng(1).uniform(-0.1, 1.1, (2000, 2)) + CORNER).T)
    nearest = KDTree(places.T).query(sites.T, model.process.neighbours)[1]
    weights = np.zeros(2000)
    held = np.zeros(2000)
    for patch, members, own in Patches(model, places, np.ones((1, 600), bool)).cover(sites):
        weights[members] += own
        held[members] += own * np.isin(nearest[members], patch.plots[0]).mean(axis=1)
    np.testing.assert_allclose(weights, 1)
    assert held.mean() > 0.99 and held.min() > 0.5


def test_patches_are_closer_to_the_full_process_than_each_sites_own_plots_and_have_no_seams():
    plots = make_plots(1500)
    model, (report,), draws = some_draws("height ~ 1", plots, 1, 0.0, process="nearest")
    along = np.linspace(0, SIDE, 3000)
    line = pd.DataFrame({"x": WEST + along, "y": NORTH - 0.8 * along})
    known = np.vstack([model.knots.T, plots[["x", "y"]]])
    cross, among = (report["sigma2"] * np.exp(-report["phi"] * cdist(known, each)) for each in (line, known))
    among += np.diag(np.append(np.zeros(5), np.full(len(plots), report["tau2"])))
    weights = np.linalg.solve(among, cross)
    mean = report["beta"][0] + np.append(report["knot_values"], plots["height"] - report["beta"][0]) @ weights
    sd = np.sqrt(report["sigma2"] + report["tau2"] - (weights * cross).sum(axis=0))

    request = PredictionRequest.of(model)
    sites = sites_of(request, line)
    errors = (predictor_of(request, draws, 1, seed=0, exact=True).predict(sites)[0] - mean) / sd
    own = np.empty(len(line))
    for members, means, _ in sampling_predictor(request, draws, seed=0, exact=True).moments(sites):
        own[members] = means[0, :, 0]
    own_errors = (own - mean) / sd
    assert errors.std() < own_errors.std() / 2
    assert np.abs(np.diff(errors)).max() < 0.005 < np.abs(np.diff(own_errors)).max()
