"""`nearest` with time. With every plot a neighbour, fits and predictions are those of dense formulas."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import ppdist
from ppdist.inference.registry import target_of
from ppdist.prediction.choice import predictor_of
from ppdist.prediction.draws import Draws
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.simulation.pathwise import Simulation
from ppdist.prediction.sites import Pixels, Points
from tests import oracles
from tests.making import CRS, NORTH, SIDE, WEST, assert_within_sds, make_times, prepared
from tests.prediction.test_timed import PHI, RANGE, SITES, assert_moments, sampled, sites_at

PLOTS = make_times(12)
POINTS = PLOTS[["x", "y", "year"]].to_numpy()
NEAREST = {"time": "year", "process": "nearest", "neighbours": len(PLOTS), "knots": 3}
SPACE_TIME = {"separable": {"time_knots": 2}, "gneiting": {"time_knots": 2, "time_kernel": "gneiting"}}


def dynamic_covariance(first, second, knots, phi, time_range):
    """What the knots carry persists, and what they miss is independent between steps."""
    among, left, right, star = (
        np.exp(-phi * cdist(a[:, :2], b[:, :2]))
        for a, b in ((first, second), (first, knots), (second, knots), (knots,) * 2)
    )
    carried, lags = left @ np.linalg.solve(star, right.T), np.abs(first[:, 2:] - second[:, 2])
    return carried * 0.05 ** (lags / time_range) + (among - carried) * (lags == 0)


@pytest.mark.parametrize("form", [*SPACE_TIME, "dynamic"])
def test_the_likelihood(form):
    twice = pd.concat([PLOTS, PLOTS[PLOTS["year"] == 2005].assign(year=2006)])  # whose places repeat those before
    ready = prepared("height ~ 1", twice, **NEAREST | SPACE_TIME.get(form, {"dynamic": True}) | {"neighbours": 60})
    target, points = target_of(ready.model, *ready.parts), twice[["x", "y", "year"]].to_numpy()
    position = target.start(0.6, 0.4)
    position += np.random.default_rng(0).normal(0, 0.5, len(position))
    drawn = target.evaluate(position).draw(None)
    if form == "dynamic":
        spatial = dynamic_covariance(points, points, ready.model.knots.T, drawn["phi"], drawn["time_range"])
    else:
        spatial = oracles.over_time(
            form, points, points, drawn["phi"], drawn["time_range"], drawn.get("interaction", 0)
        )
    covariance = drawn["sigma2"] * spatial + drawn["tau2"] * np.eye(len(points))
    expected = oracles.log_likelihood(
        covariance, np.ones((len(points), 1)), twice["height"].to_numpy(), *np.zeros((2, 1))
    )
    found = target.factorise(target.coordinates.shape(position[1:]))[1].condition(
        drawn["tau2"], target.coefficient_prior
    )
    assert found.log_likelihood == pytest.approx(expected, rel=1e-6)


def known(values, count, **options):
    """A model, and draws that all have these knot values, σ² = 4, τ² = 1 and an intercept of 20."""
    ready = prepared("height ~ 1", PLOTS, **NEAREST | options)
    stored = {"sigma2": 4, "tau2": 1, "phi": PHI, "range": 3 / PHI, "time_range": RANGE, "interaction": 0.8}
    stored |= {"beta": [20.0], "knot_values": values}
    draws = {name: np.repeat([each], count, axis=0).astype(float) for name, each in stored.items()}
    return ready.model, Draws.of(ready.model, draws, ready.linked_plots)


def conditional(covariance, points, knots, values):
    """The mean and the covariance of the linear predictor at the points, given the knot values and the plots."""
    given = np.vstack([knots, POINTS])
    noise = np.diag(np.repeat([1e-9, 1.0], [len(knots), len(POINTS)]))
    gain = np.linalg.solve(covariance(given, given) + noise, covariance(given, points)).T
    mean = 20 + gain @ np.append(values, PLOTS["height"] - 20)
    return mean, covariance(points, points) - gain @ covariance(given, points)


def assert_predictions(model, draws, times, mean, covariance):
    """At each site, by sampling and for one time by integration, and for the sites' mean as a total draws it."""
    each = np.hstack([-np.eye(25), np.eye(25)])[:, -len(mean) :]
    means, variances = each @ mean, np.diag(each @ covariance @ each.T)
    assert_moments(sampled(model, draws, times), means, variances)
    jointly = {"simulate": lambda submodel: Simulation(300.0)}
    found = np.hstack([sampled(model, draws, times, seed=seed, **jointly).mean(axis=0) for seed in range(2)])
    assert_moments(found, means.mean(), (each @ covariance @ each.T).mean())
    if len(times) == 1:
        request = PredictionRequest.of(model, "mean").at(times, False)
        predictor = predictor_of(request, draws, len(draws), seed=0, exact=True)
        found = predictor.predict(sites_at(request, Points.numbered(SITES.T.copy())))
        np.testing.assert_allclose(found[:2].reshape(2, -1), [means, variances**0.5], rtol=1e-4)


@pytest.mark.parametrize(
    ("form", "times"), [("separable", (2003.5,)), ("separable", (2002, 2004)), ("gneiting", (2007,))]
)
def test_a_space_time_model_draws_on_plots_of_every_time(form, times):
    values = np.random.default_rng(0).normal(0, 1, 6)
    model, draws = known(values, 300, **SPACE_TIME[form])
    points = np.vstack([np.column_stack([SITES, np.full(25, time)]) for time in times])

    def covariance(first, second):
        return 4 * oracles.over_time(form, first, second, PHI, RANGE, 0.8)

    assert_predictions(model, draws, times, *conditional(covariance, points, model.knot_points.T, values))


@pytest.mark.parametrize("times", [(2002,), (2003,), (2001, 2004)], ids=["a step", "an empty step", "a change"])
def test_a_dynamic_model_draws_on_the_plots_of_each_step(times):
    values = np.random.default_rng(0).normal(0, 1, (5, 3))
    model, draws = known(values, 300, dynamic=True)
    points = np.vstack([np.column_stack([SITES, np.full(25, time)]) for time in times])
    knots = np.column_stack([np.tile(model.knots.T, (5, 1)), np.repeat(np.arange(2001, 2006), 3)])

    def covariance(first, second):
        return 4 * dynamic_covariance(first, second, model.knots.T, PHI, RANGE)

    assert_predictions(model, draws, times, *conditional(covariance, points, knots, values.ravel()))


@pytest.mark.parametrize("times", [(2003.5,), (2002, 2005)])
def test_shortcuts_with_few_neighbours(times):
    ready = prepared("height ~ 1", make_times(80), **NEAREST | {"neighbours": 6, "time_knots": 2})
    target, rng = target_of(ready.model, *ready.parts), np.random.default_rng(0)
    reports = [target.evaluate(target.start(0.7, 0.4) + rng.normal(0, 0.1, 4)).draw(rng) for _ in range(40)]
    stored = {name: np.array([each[name] for each in reports]) for name in reports[0]}
    draws = Draws.of(ready.model, stored, ready.linked_plots)
    request = PredictionRequest.of(ready.model, "mean").at(times, len(times) == 2)
    pixels = Pixels(
        *np.indices((40, 30)).reshape(2, -1), lambda r, c: np.array([WEST + 1e3 + 40 * c, NORTH - 1e3 - 40 * r])
    )
    tuned, exact = (
        predictor_of(request, draws, 40, seed=0, exact=flag).predict(sites_at(request, pixels))
        for flag in (False, True)
    )
    assert_within_sds(tuned, exact, 0.01)


def test_neighbours_are_sought_in_time_as_far_as_the_pattern_lasts():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.random(1500), "y": rng.random(1500), "year": rng.integers(10, size=1500)})
    lasting, passing = (
        prepared(
            "z ~ 1", table.assign(z=np.sin(20 * table["x"] + shift * table["year"])), **NEAREST | {"neighbours": 5}
        )
        for shift in (0, 2)
    )
    assert lasting.model.process.time_scale < 0.01 < 0.05 < passing.model.process.time_scale


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{"dynamic": True, "evolving": "Intercept"}, {"family": "gamma"}])
def test_from_a_store_to_everything_that_a_fit_gives(options, client):
    model = ppdist.Model("height ~ 1", time="year", process="nearest", knots=4, **options)
    fitting = {
        "crs": CRS,
        "chains": 1,
        "draws": 100,
        "client": client,
        "method": "ccd" if "family" in options else "mcmc",
    }
    plots = make_times(40)
    posterior = ppdist.fit(model, plots, **fitting)
    area = {"bounds": [WEST, NORTH - SIDE, WEST + SIDE, NORTH], "resolution": 500, "client": client, "draws": 50}
    means = ppdist.predict_raster(posterior, times=[2001, 2005, 2007], **area)["mean"].mean(["x", "y"]).to_numpy()
    np.testing.assert_allclose(means[:2], plots.groupby("year")["height"].mean()[[2001, 2005]], atol=1.2)
    change = ppdist.predict_totals(posterior, change=[2001, 2005], **area)
    assert change["mean"].item() == pytest.approx(means[1] - means[0], abs=0.3)
    assert np.corrcoef(posterior.fitted()["mean"], plots["height"])[0, 1] > 0.6
    on_knots = ppdist.fit(replace(model, process="modified"), plots, **fitting)
    assert np.isfinite(ppdist.compare({"near": posterior, "knots": on_knots}, draws=100)["elpd_loo"]).all()
