"""Integration over the draws: its direct formula against dense algebra and sampling, and its shortcuts against that."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special

from ppdist.prediction.choice import predictor_of
from ppdist.prediction.integration.predictor import IntegratedPredictor
from ppdist.prediction.interpolation.snapping import snap
from ppdist.prediction.outputs.extras import Extras
from ppdist.prediction.predictor import Predictor
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.sites import Pixels
from tests import oracles
from tests.core.distributions.test_near_normal import mixture_quantiles
from tests.making import (
    FAMILIES,
    LOADINGS,
    TWO,
    WEST,
    assert_within_sds,
    draws_of,
    make_counts,
    make_draws,
    make_outcomes,
    prepared,
    sites_of,
)
from tests.prediction import test_nearby, test_outcomes
from tests.prediction.test_predictor import locator

PLOTS = make_outcomes(24)
SITES = pd.concat([make_outcomes(5, seed=5), PLOTS[:1]], ignore_index=True).assign(trees=6, area=2.0)
NEAREST = {"process": "nearest"}


def integrated(request, draws, *, exact):
    predictor = predictor_of(request, draws, len(draws), seed=0, exact=exact)
    assert isinstance(predictor, IntegratedPredictor)
    return predictor


def at_sites(predictor):
    """The variables that each label has, as (variables, labels × sites)."""
    labels = predictor.request.description.size
    bands = predictor.predict(sites_of(predictor.request, SITES))
    return bands[: (5 if labels > 1 else len(bands)) * labels].reshape(-1, labels * len(SITES))


@pytest.mark.parametrize("process", ["none", "plain", "modified", "full"])
def test_a_site_has_the_mixture_of_the_dense_formulas_normals(process):
    knots = 12 if process in ("plain", "modified") else None
    model = prepared(TWO[0], PLOTS.dropna(), process=process, knots=knots).model
    draws = make_draws(model, 200, (3000, 5000))
    draws = replace(draws, knot_values=draws.knot_values[0] + 0.3 * draws.knot_values)
    means, sds = oracles.field(process, SITES[["x", "y"]], model.knots.T, draws)
    means += np.column_stack([np.ones(6), SITES["elev"]]) @ draws.beta.T
    request = PredictionRequest.of(model, extras=Extras.chosen(200, [0.3], [1.5], 0, False))
    mean, sd, *quantiles, above = at_sites(integrated(request, draws_of(model, draws), exact=True))
    np.testing.assert_allclose([mean, sd**2], [means.mean(1), means.var(1) + np.square(sds).mean(1)], rtol=1e-7)
    np.testing.assert_allclose((quantiles - mixture_quantiles(means.T, sds.T**2)) / sd, 0, atol=0.01)
    np.testing.assert_allclose(above, special.ndtr((means - 1.5) / sds).mean(axis=1), atol=0.002)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (TWO[0], NEAREST),
        (TWO[0], {"process": "tapered", "taper": 2000}),
        ("height ~ 0", NEAREST | {"kernel": "matern", "regions": "zone"}),
        (TWO[0], NEAREST | LOADINGS["varying"][1]),
        (TWO, {"process": "tapered", "taper": 2000}),
        (TWO, NEAREST | LOADINGS["outcomes and coefficients"][1]),
    ],
)
def test_a_patch_that_holds_all_plots_gives_dense_kriging_from_them_and_the_knots(formula, options):
    plots = PLOTS.dropna() if isinstance(formula, str) else PLOTS
    model, reports, draws = test_nearby.some_draws(formula, plots, 5, 0.1, **options)
    both = pd.concat([plots, SITES.assign(height=np.nan, girth=np.nan)])
    y = both[list(model.loading.outcomes)].to_numpy().T.ravel()
    seen = np.flatnonzero(~np.isnan(y))
    new = np.flatnonzero(np.tile(np.arange(len(both)) >= len(plots), len(model.loading.outcomes)))
    points = both[["x", "y"]].to_numpy()
    located = np.column_stack([points, both["zone"] == 20]) if model.kernel.regions else points
    means = []
    variances = []
    for reported in reports:
        reported |= {"sigma2": np.atleast_1d(reported["sigma2"])} if "sigma2" in reported else {}
        _, rest, cross, star = oracles.local_covariances(model, reported, both, located)
        smooth = oracles.general_design(model, both) @ reported["beta"]
        smooth += cross @ np.linalg.solve(star, reported["knot_values"])
        weights = np.linalg.solve(rest[np.ix_(seen, seen)], rest[np.ix_(seen, new)])
        means.append(smooth[new] + (y - smooth)[seen] @ weights)
        variances.append(np.diag(rest[np.ix_(new, new)] - rest[np.ix_(new, seen)] @ weights))
    expected = np.array([np.mean(means, axis=0), np.sqrt(np.var(means, axis=0) + np.mean(variances, axis=0))])
    assert_within_sds(at_sites(integrated(PredictionRequest.of(model), draws, exact=True))[:2], expected, 1e-5)


SAMPLED = 40_000
MODELS = {
    **{name: (formula, make_outcomes(), options, None) for name, (formula, options) in LOADINGS.items()},
    **{name: (formula, make_counts(), options, None) for name, (formula, options) in FAMILIES.items()},
    "coefficients": (TWO[0], make_outcomes(), LOADINGS["varying"][1], "coefficients"),
    "effect": (TWO, make_outcomes(), {}, "effect"),
    "log mean": ("log(height) ~ elev", make_outcomes(), {}, "mean"),
    "root mean": ("sqrt(height) ~ elev", make_outcomes(), {}, "mean"),
    "successes": ("dead ~ elev", make_counts(), FAMILIES["logit"][1], "count"),
    "separate": ("kind ~ elev", make_counts(), {"family": "multinomial", "separate": True}, None),
    "varying classes": (
        "kind ~ elev",
        make_counts(),
        {"family": "multinomial", "separate": True, "varying": "Intercept,elev"},
        None,
    ),
}


def request_and_draws(name, count):
    formula, plots, options, quantity = MODELS[name]
    plots = plots.dropna() if isinstance(formula, str) else plots
    if quantity == "mean":  # of one Gaussian outcome
        model, _, draws = test_nearby.some_draws(formula, plots, count, 0.2)
    else:
        model, _, draws = test_outcomes.some_draws(formula, plots, count, knots=5, **options)
    return PredictionRequest.of(model, quantity), draws


@pytest.mark.parametrize("name", MODELS)
def test_integration_gives_what_sampling_does_in_the_long_run(name):
    request, draws = request_and_draws(name, 200)
    found = at_sites(integrated(request, draws, exact=True))
    expected = at_sites(Predictor(request, draws.thin(SAMPLED), seed=0, exact=False))
    gaps = np.abs(found - expected)
    gaps[2:] -= request.quantity == "count"
    mean, sd, *quantiles = (gaps / expected[1]).max(axis=1)
    # Integration smooths the 200 draws, and so may differ from them by their own Monte Carlo error. That of an outer
    # quantile is 2.7 times the mean's, and a link or a transform magnifies it, as it does that of the SD.
    error = 1 / 200**0.5
    magnified = error * request.predictand.magnification
    assert mean < error and sd < magnified and max(quantiles) < 2.7 * magnified


def raster_sites(request, rows, columns):
    rng = np.random.default_rng(0)
    data = {"elev": rng.normal(size=len(rows)), "trees": np.ones(len(rows)), "area": np.ones(len(rows))}
    data["zone"] = np.where(rows + columns < 250, 7, 20)
    return request.sites_at(Pixels(rows, columns, locator(10, WEST + 2000)), data)


def assert_shortcuts_hold(request, draws):
    rows, columns = np.divmod(np.arange(200 * 300), 300)
    sites = raster_sites(request, rows + 100, columns)
    predictor = integrated(request, draws, exact=False)
    found = predictor.predict(sites, np.float32)
    size = 5 * request.description.size
    expected = integrated(request, draws, exact=True).predict(sites[::41])
    assert_within_sds(*(bands[:size].reshape(5, -1) for bands in (found[:, ::41], expected)), 0.01)
    corner = (rows > 70) & (columns < 133)
    in_corner = predictor.predict(sites[corner], np.float32)
    assert_within_sds(*(bands[:size].reshape(5, -1) for bands in (in_corner, found[:, corner])), 2e-4)


@pytest.mark.parametrize("name", ["outcomes and coefficients", "logit", "multinomial", "varying classes", "root mean"])
def test_the_shortcuts_on_knots_are_within_a_hundredth_of_an_sd_whatever_the_tile(name):
    assert_shortcuts_hold(*request_and_draws(name, 100))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("log(height) ~ elev", NEAREST | {"neighbours": 5}),
        (TWO[0], {"process": "tapered", "taper": 300, "neighbours": 5}),
        (TWO[0], NEAREST | {"kernel": "gaussian", "anisotropic": True, "regions": "zone"}),
        (TWO, NEAREST | {"neighbours": 5}),
        ("present ~ elev", NEAREST | {"family": "binomial", "neighbours": 5}),
    ],
)
def test_the_shortcuts_on_plots_are_too(formula, options):
    plots = make_counts(200) if "family" in options else make_outcomes(300).dropna()
    model, _, draws = test_nearby.some_draws(formula, plots, 64, 0.1, **options)
    assert_shortcuts_hold(PredictionRequest.of(model), draws)


def test_nodes_keep_the_parameters_mean_and_covariance_and_variances_follow_their_ridge():
    parameters = np.random.default_rng(0).normal(size=(512, 2)) @ [[1, 0.5], [0, 0.7]]
    nodes, labels, variances = snap(parameters, np.exp(parameters @ [1, -2]), 8)
    assert len(nodes) == 8
    np.testing.assert_allclose(nodes[labels].mean(axis=0), parameters.mean(axis=0))
    np.testing.assert_allclose(np.cov(nodes[labels].T), np.cov(parameters.T))
    assert np.ptp(np.log(variances) - nodes[labels] @ [1, -2]) < 1e-9
    assert variances.mean() == pytest.approx(np.exp(parameters @ [1, -2]).mean())


def test_an_enclave_gets_the_direct_formula_where_other_places_get_nodes():
    model = prepared(TWO[0], make_outcomes(100).dropna(), knots=12, regions="zone").model
    rng = np.random.default_rng(0)
    draws = make_draws(model, 200, (3000, 3000))
    kernel = np.array([-7, -6.5, 0, 0, 0.3, 0]) + 0.1 * rng.standard_normal((200, 6))
    draws = draws_of(model, replace(draws, kernel=kernel, knot_values=draws.knot_values[0] + 0.3 * draws.knot_values))
    request = PredictionRequest.of(model)
    table = make_outcomes(200, seed=1).assign(zone=7)
    sites = sites_of(request, table)
    predictor = integrated(request, draws, exact=False)
    assert predictor.node_count is not None
    found, expected = predictor.predict(sites), integrated(request, draws, exact=True).predict(sites)
    assert_within_sds(found, expected, 0.01)
    is_direct = np.isclose(found, expected, rtol=1e-12, atol=0).all(axis=0)
    assert is_direct[table["x"] > WEST + 4500].all()
    assert not is_direct[table["x"] < WEST + 1500].any()


def test_sites_at_plots_get_the_direct_formula_if_no_nodes_serve_them():
    plots = make_outcomes(150).dropna()
    model, _, draws = test_nearby.some_draws(TWO[0], plots, 96, 0.02, process="nearest", neighbours=5)
    nugget = draws.nugget * np.exp(np.random.default_rng(0).uniform(-5, -1, (96, 1, 1)))
    draws = replace(draws, nugget=nugget)
    request = PredictionRequest.of(model)
    sites = sites_of(request, pd.concat([plots[:20], make_outcomes(100, seed=3)]))
    predictor = integrated(request, draws, exact=False)
    found, expected = predictor.predict(sites), integrated(request, draws, exact=True).predict(sites)
    assert predictor.node_count is not None
    assert_within_sds(found, expected, 0.01)
    is_direct = np.isclose(found, expected, rtol=1e-12, atol=0).all(axis=0)
    assert is_direct[:20].all() and is_direct[20:].mean() < 0.2
