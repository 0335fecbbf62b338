"""Prediction from the nearest plots: against dense kriging, the tuned path against the direct one, and whole maps."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import ppdist
from ppdist.inference.registry import target_of
from ppdist.prediction.draws import Draws
from ppdist.prediction.predictor import Predictor
from ppdist.prediction.request import PredictionRequest
from tests import oracles
from tests.making import (
    CRS,
    LOADINGS,
    TWO,
    assert_within_sds,
    command,
    make_counts,
    make_outcomes,
    prepared,
    sites_of,
    stacked,
    write_raster,
)
from tests.prediction.test_outcomes import assert_moments

PLOTS = make_outcomes(60)
SITES = pd.concat([make_outcomes(5, seed=5), PLOTS[:1]], ignore_index=True)  # the last is on a plot
NEAREST = {"process": "nearest", "neighbours": 4}
TAPERED = {"process": "tapered", "neighbours": 7, "taper": 2000}


def some_draws(formula, plots, count, spread, **options):
    ready = prepared(formula, plots, knots=5, **options)
    rng = np.random.default_rng(0)
    marginal = target_of(ready.model, *ready.parts).marginal
    start = marginal.start(0.7, 0.4)
    positions = start + rng.normal(0, 0.5, len(start)) + rng.normal(0, spread, (count, len(start)))
    reports = [marginal.report(position, marginal(position, None).drawer()(rng)) for position in positions]
    stored = {name: np.array([each[name] for each in reports]) for name in reports[0]}
    return ready.model, reports, Draws.of(ready.model, stored, ready.training_data)


def predicted(request, draws, sites, *, exact=False):
    return Predictor(request, draws, seed=0, exact=exact).predict(sites_of(request, sites)).reshape(5, -1)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (TWO[0], NEAREST),
        (TWO[0], TAPERED),
        ("height ~ 0", NEAREST | {"kernel": "matern", "regions": "zone"}),
        (TWO[0], NEAREST | LOADINGS["independent coefficients"][1]),
        (TWO, TAPERED),
        (TWO, NEAREST | LOADINGS["outcomes and coefficients"][1]),
    ],
)
def test_outcomes_and_their_total_are_kriged_from_the_nearest_plots(formula, options):
    plots = PLOTS.dropna() if isinstance(formula, str) else PLOTS
    model, reports, draws = some_draws(formula, plots, 3, 0.2, **options)
    both = pd.concat([plots, SITES.assign(height=np.nan, girth=np.nan)])
    outcomes = list(model.loading.outcomes)
    points = both[["x", "y"]].to_numpy()
    y = both[outcomes].to_numpy().T
    located = np.column_stack([points, both["zone"] == 20]) if model.kernel.regions else points
    totals = np.vstack([np.eye(len(y)), [1, 3][: len(y)]])
    means = []
    variances = []
    for reported in reports:
        reported |= {"sigma2": np.atleast_1d(reported["sigma2"])} if "sigma2" in reported else {}
        _, rest, cross, star = oracles.local_covariances(model, reported, both, located)
        smooth = oracles.general_design(model, both) @ reported["beta"] + cross @ np.linalg.solve(
            star, reported["knot_values"]
        )
        moments = []
        for site in range(len(plots), len(both)):
            distances = np.where(np.isnan(y), np.inf, cdist(points[site, None], points))
            near = (np.argsort(distances)[:, : options["neighbours"]] + len(both) * np.arange(len(y))[:, None]).ravel()
            own = site + len(both) * np.arange(len(y))
            weights = np.linalg.solve(rest[np.ix_(near, near)], rest[np.ix_(near, own)])
            covariance = rest[np.ix_(own, own)] - rest[np.ix_(own, near)] @ weights
            mean = smooth[own] + (y.ravel() - smooth)[near] @ weights
            moments.append([totals @ mean, np.diag(totals @ covariance @ totals.T)])
        mean, variance = np.transpose(moments, (1, 2, 0)).reshape(2, -1)
        means = [*means, mean]
        variances = [*variances, variance]
    request = PredictionRequest.of(model, None, {"total": " + 3 * ".join(outcomes)})
    assert_moments(predicted(request, draws.thin(42_000), SITES), means, variances)


def test_a_rate_is_kriged_from_the_process_at_the_nearest_sites():
    plots = pd.concat([make_counts(60), make_counts(60)[:5]])
    model, reports, draws = some_draws("stems ~ 1", plots, 3, 0.2, family="poisson", **NEAREST)
    points = np.vstack([np.unique(plots[["x", "y"]], axis=0), SITES[["x", "y"]]])
    means = []
    variances = []
    for each in reports:
        parameters = points, model.knots.T, each["sigma2"], 0, each["phi"]
        (plain, cross, star), (full, _, _) = (oracles.covariances(name, *parameters) for name in ("plain", "full"))
        smooth = cross @ np.linalg.solve(star, each["knot_values"])
        rest = full - plain
        moments = []
        for site, near in enumerate(np.argsort(cdist(points[60:], points[:60]))[:, :4], 60):
            weights = np.linalg.solve(rest[np.ix_(near, near)], rest[near, site])
            mean = each["beta"][0] + smooth[site] + weights @ (each["site_values"] - smooth[:60])[near]
            moments.append([mean, rest[site, site] - weights @ rest[near, site]])
        means = [*means, np.array(moments)[:, 0]]
        variances = [*variances, np.array(moments)[:, 1]]
    found = predicted(PredictionRequest.of(model, "rate", {"eta": "log(stems)"}), draws.thin(42_000), SITES)
    assert_moments(found[:, 6:], means, variances)


@pytest.mark.parametrize(
    ("formula", "spread", "options"),
    [
        (TWO[0], 0.2, NEAREST),
        ("log(height) ~ elev", 1.0, TAPERED),
        (TWO[0], 0.1, NEAREST | {"kernel": "gaussian", "anisotropic": True}),
        (TWO, 0.02, NEAREST),
        ("present ~ elev", 0.3, NEAREST | {"family": "binomial"}),
    ],
)
def test_the_tuned_path_is_within_a_hundredth_of_an_sd(formula, spread, options):
    plots = make_counts(60) if "family" in options else PLOTS.dropna()
    model, _, draws = some_draws(formula, plots, 100, spread, **options)
    sites = pd.concat([make_outcomes(300, seed=7), PLOTS])
    request = PredictionRequest.of(model)
    assert_within_sds(*(predicted(request, draws, sites, exact=exact) for exact in (False, True)), 0.01)


@pytest.mark.parametrize(
    "model",
    [
        ["--formula", "height ~ elev + offset(elev)", "--process", "tapered", "--taper", 1500],
        ["--formula", TWO[0], "--formula", TWO[1], "--process", "nearest", "--neighbours", 3],
        pytest.param(
            ["--formula", "present ~ elev", "--family", "binomial", "--process", "nearest"], marks=pytest.mark.thorough
        ),
    ],
)
def test_a_store_alone_gives_a_map_without_seams(model, tmp_path, client):
    plots = make_outcomes(30).dropna().assign(present=lambda table: 1 * (table["height"] > 20))
    plots.to_csv(tmp_path / "plots.csv")
    options = "--crs", CRS, "--knots", 4, "--method", "laplace", "--chains", 1, "--draws", 20
    printed = command("fit", tmp_path / "plots.csv", *model, *options, "--out", store := tmp_path / "fit.zarr")
    assert "process " + model[model.index("--process") + 1] in printed
    (tmp_path / "plots.csv").unlink()
    raster = write_raster(tmp_path / "elev.tif", np.zeros((40, 50), "float32"))
    whole, tiled = (
        ppdist.predict_raster(store, raster, draws=20, tile=tile, client=client).load(scheduler="synchronous")
        for tile in (64, 17)
    )
    assert_within_sds(stacked(tiled), stacked(whole), 1e-4)
    kept = xr.open_datatree(store, engine="zarr")["constant_data"]["plots"]
    assert kept[:, kept.attrs["columns"].index("x")].to_numpy() == pytest.approx(plots["x"])
    shutil.rmtree(store / "constant_data" / "plots" / "c")
    with pytest.raises(ppdist.InputError, match="damaged: parts of constant_data/plots"):
        ppdist.open_posterior(store)
