"""Joint draws, against the dense covariances of the parent process."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from ppdist.model.kernels.spatial import correlation_matrix
from ppdist.prediction.draws import Draws, ProcessDraws
from ppdist.prediction.predictor import Predictor
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.simulation.fourier_features import FourierFeatures
from ppdist.prediction.simulation.pathwise import Simulation
from ppdist.prediction.sites import Points
from tests import oracles
from tests.making import NORTH, TWO, WEST, make_outcomes, make_plots, prepared

DRAWS, SEEDS = 400, 8
BLOCK = np.array([WEST + 2000, NORTH - 4000]) + 150 * np.indices((10, 10)).reshape(2, -1).T


@pytest.mark.parametrize(
    ("options", "parameters"),
    [
        ({}, [-7]),
        ({"kernel": "gaussian"}, [-7]),
        ({"kernel": "spherical"}, [-7.5]),
        ({"kernel": "matern"}, [-6.5, np.log(0.2)]),
        ({"anisotropic": True, "two_ranges": True}, [-6, 0.8, -0.6, -8, 0]),
        ({"regions": "zone", "kernel": "matern", "smoothness": 1.5}, [-5.5, -6.5, 0, 0, -0.5, 0.5]),
    ],
)
def test_surfaces_have_the_kernels_variogram(options, parameters):
    model = prepared(TWO[0], make_outcomes().dropna(), knots=3, **options).model
    process = ProcessDraws(np.zeros((DRAWS, 3)), np.full(DRAWS, 2.0), np.tile(parameters, (DRAWS, 1)), np.zeros(DRAWS))
    draws = Draws(np.zeros((DRAWS, 2)), [process], np.ones((DRAWS, 1, 1, 1)), *np.zeros((2, DRAWS, 1, 1)))
    sites = np.vstack([BLOCK[::7].T, *[np.ones(15)] * ("regions" in options)])
    values = np.hstack([FourierFeatures(model, draws, 150.0, seed)(sites)[0] for seed in range(SEEDS)])
    expected = 4 * (1 - correlation_matrix(model.kernel, sites, np.array(parameters, float)))
    np.testing.assert_allclose(cdist(values, values, "sqeuclidean") / DRAWS / SEEDS, expected, rtol=0.15, atol=1e-8)


def conditional_draws(ready, plots, count, rng):
    """Exact draws of the modified process, or else of the parent process, at σ² = 4, τ² = 1 and φ = 0.001."""
    model = ready.model
    sites = plots[["x", "y"]].to_numpy()
    knots = ready.model.knots.T
    covariance, cross, star = oracles.covariances(
        "modified" if model.process.has_white_residual else "full", sites, knots, 4, 1, 1e-3
    )
    cross = 4 * np.exp(-1e-3 * cdist(sites, knots))
    inverse = np.linalg.inv(covariance + 1e4)  # with an intercept that is all but flat
    gain = np.vstack([np.full(len(sites), 1e4), cross.T]) @ inverse
    prior = np.pad(star, (1, 0)) + np.diag([1e4] + [0] * len(knots))
    spread = prior - gain @ np.vstack([np.full(len(sites), 1e4), cross.T]).T
    drawn = rng.multivariate_normal(gain @ plots["height"], (spread + spread.T) / 2, count)
    stored = {"beta": drawn[:, :1], "knot_values": drawn[:, 1:]}
    stored |= {
        name: np.full(count, value) for name, value in {"sigma2": 4, "tau2": 1, "phi": 1e-3, "range": 3e3}.items()
    }
    return Draws.of(model, stored, ready.training_data), gain, star


@pytest.mark.parametrize("options", [{}, {"process": "nearest", "neighbours": 30}])
def test_a_blocks_mean_has_the_error_that_the_parent_process_gives(options, monkeypatch):
    # These parameters are the true ones, so the simulated variance needs no correction.
    monkeypatch.setattr("ppdist.prediction.predictor.match_moments", lambda *_: None)
    plots = make_plots(150)
    rng = np.random.default_rng(0)
    ready = prepared("height ~ 1", plots, knots=6, **options)
    sites = plots[["x", "y"]].to_numpy()
    model = ready.model
    request = PredictionRequest.of(ready.model)
    means = []
    for seed in range(4):
        draws, gain, star = conditional_draws(ready, plots, DRAWS, rng)
        paths = paths_of(ready, draws, seed)
        samples = Predictor(request, draws, seed=seed, exact=False, paths=paths).sample(block_sites(request))
        means.append(sum(sample.values[0].sum(axis=0) for _, sample in samples) / 100)
    parent = 4 * np.exp(-1e-3 * cdist(*[np.vstack([sites, BLOCK])] * 2)) + np.eye(250) + 1e4
    weights = np.linalg.solve(parent[:150, :150], parent[:150, 150:].mean(axis=1))
    if not options:
        with_knots = 4 * np.exp(-1e-3 * cdist(model.knots.T, BLOCK)).mean(axis=1)
        weights = np.append(1, np.linalg.solve(star, with_knots)) @ gain
    error = np.append(-weights, np.full(100, 0.01))
    sd = np.sqrt(error @ parent @ error)
    assert np.std(means) == pytest.approx(sd, rel=0.08)
    assert np.mean(means) == pytest.approx(weights @ plots["height"], abs=0.15 * sd)


@pytest.mark.parametrize("quantity", ["mean", "effect"])
def test_each_site_keeps_the_maps_mean_and_sd(quantity):
    plots = make_plots(150)
    ready = prepared("height ~ 1", plots, knots=6)
    model = ready.model
    draws = conditional_draws(ready, plots, DRAWS, np.random.default_rng(0))[0]
    paths = paths_of(ready, draws, 0)
    request = PredictionRequest.of(model, quantity)
    found = Predictor(request, draws, seed=0, exact=False, paths=paths).predict(block_sites(request))
    expected = Predictor(request, draws.thin(100 * DRAWS), seed=0, exact=False).predict(block_sites(request))
    np.testing.assert_allclose(found[:2], expected[:2], atol=0.02)


def block_sites(request):
    return request.sites_at(Points.numbered(BLOCK.T), {})


def paths_of(ready, draws, seed):
    plots = ready.columns if Simulation.needs_plots(ready.model) else None
    return Simulation(150.0, plots).paths(ready.model, draws, [draws], (), seed, None)[0]
