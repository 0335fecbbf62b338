"""Every kernel, from its correlations to whole fits and maps."""

import numpy as np
import pandas as pd
import pyproj
import pytest
from arviz_stats.base import array_stats
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import ppdist
from ppdist.core.functions import matern
from ppdist.inference.targets.coordinates import Shape
from ppdist.inference.targets.gaussian import GaussianTarget
from ppdist.io.posterior import stored_fit
from ppdist.model.kernels.spatial import correlation_matrix
from tests import oracles
from tests.making import (
    CRS,
    WEST,
    PredictorDraws,
    assert_within_sds,
    make_counts,
    make_plots,
    pixel_sites,
    predictor_of,
    prepared,
    write_raster,
)
from tests.prediction.test_predictor import COLUMNS, ROWS, locator

KERNELS = {
    "spherical": {"kernel": "spherical"},
    "gaussian": {"kernel": "gaussian"},
    "fixed smoothness": {"kernel": "matern", "smoothness": 1.5},
    "estimated smoothness": {"kernel": "matern"},
    "anisotropic": {"anisotropic": True},
    "two ranges": {"kernel": "gaussian", "two_ranges": True},
    "regions": {"kernel": "matern", "regions": "zone"},
}


def zoned(plots):
    return plots.assign(zone=np.where(plots["x"] < WEST + 3000, 7, 20))


@given(st.floats(0.02, 10))
def test_matern_is_scipys_bessel_function(nu):
    x = np.concatenate([[0.0], np.geomspace(1e-14, 200, 3000), 2.0 ** np.arange(-40, 7)])
    found = np.empty(len(x))
    matern.look_up(matern.table(nu), x, found, 1.0)
    np.testing.assert_allclose(found, oracles.profile("matern", x, nu), atol=2e-12, rtol=0)


@given(st.sampled_from(list(KERNELS)), st.sampled_from(["plain", "modified", "full"]), st.integers(0, 10**6))
def test_the_likelihood_is_the_dense_one(name, process, seed):
    plots = zoned(make_plots(30))
    ready = prepared("height ~ elev", plots, process=process, knots=None if process == "full" else 7, **KERNELS[name])
    target = GaussianTarget(ready.model, ready.parts[0])
    kernel = ready.model.kernel
    rng = np.random.default_rng(seed)
    position = target.start(0.6, 0.2)
    shape = target.coordinates.shape(position[1:] + rng.normal(0, 0.6, len(position) - 1))
    reported = kernel.report(shape.kernel)
    sites = ready.parts[0].sites.T
    knots = ready.model.knot_points.T
    np.testing.assert_allclose(kernel.parameters_of({k: np.array([v]) for k, v in reported.items()})[0], shape.kernel)
    at_range = oracles.profile(kernel.name, np.multiply(reported["phi"], reported["range"]), reported.get("nu", 1.5))
    np.testing.assert_allclose(at_range, 0.05)

    cross = oracles.correlations(kernel, reported, sites, knots)
    projected = cross @ np.linalg.solve(
        oracles.correlations(kernel, reported, knots, knots) + 1e-10 * np.eye(len(knots)), cross.T
    )
    spatial = {
        "plain": projected,
        "modified": projected + np.diag(1 - np.diag(projected)),
        "full": oracles.correlations(kernel, reported, sites, sites),
    }[process]
    design = np.column_stack([np.ones(30), plots["elev"]])
    expected = oracles.log_likelihood(3 * spatial + 0.7 * np.eye(30), design, plots["height"], np.zeros(2), np.zeros(2))
    found = (
        target.factorise(Shape(shape.kernel, np.log(3 / 0.7), 0))[1]
        .condition(0.7, target.coefficient_prior)
        .log_likelihood
    )
    assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["estimated smoothness", "regions"])
def test_fits_match_importance_sampling_from_the_prior(name, client):
    plots = zoned(make_plots(14))
    rng = np.random.default_rng(0)
    count = 5000
    priors = {"sigma2": "U(1,8)", "tau2": "U(0.5,3)", "phi": "U(0.0002,0.002)", "nu": "U(0.3,2.5)"}
    ready = prepared("height ~ 1", plots, process="full", priors=priors, **KERNELS[name])
    kernel = ready.model.kernel
    sites = ready.parts[0].sites.T
    regions = len(ready.model.kernel.region_labels)
    prior = {
        key: rng.uniform(*bounds, count)
        for key, bounds in {"sigma2": (1, 8), "tau2": (0.5, 3), "nu": (0.3, 2.5)}.items()
    }
    prior["phi"] = rng.uniform(2e-4, 2e-3, (count, regions))
    if kernel.anisotropic:
        prior["axis_ratio"] = np.exp(stats.rayleigh(scale=0.5**0.5).rvs((count, regions), random_state=rng))
        prior["angle"] = rng.uniform(0, 180, (count, regions))
    correlations = (
        oracles.correlations(kernel, {key: values[i] for key, values in prior.items()}, sites, sites)
        for i in range(count)
    )
    covariances = prior["sigma2"][:, None, None] * np.array(list(correlations)) + prior["tau2"][:, None, None] * np.eye(
        14
    )
    log_weights = oracles.intercept_only(covariances, plots["height"], 0.0)[0]
    weights = special.softmax(log_weights)

    for method in ("mcmc", "laplace"):
        model = ppdist.Model("height ~ 1", process="full", priors=priors, **KERNELS[name])
        posterior = ppdist.fit(model, plots, method=method, chains=2, draws=700, client=client)
        for key in prior.keys() & posterior.draws.keys():
            scale = (lambda angle: np.sin(np.radians(2 * angle))) if key == "angle" else np.log
            found = scale(posterior.draws[key].to_numpy().reshape(2, 700, -1))
            exact = scale(prior[key].reshape(count, -1))
            for draws, values in zip(found.transpose(2, 0, 1), exact.T, strict=True):
                deviations = values - weights @ values
                error = np.hypot(float(array_stats.mcse(draws, method="mean")), np.linalg.norm(weights * deviations))
                sd = np.sqrt(weights @ deviations**2)
                assert error < 0.12 * sd
                assert abs(draws.mean() - weights @ values) < 4.5 * error + 0.1 * sd * (method == "laplace")
                assert draws.std() == pytest.approx(sd, rel=0.2)
    assert posterior.log_marginal_likelihood == pytest.approx(special.logsumexp(log_weights) - np.log(count), abs=0.25)


@pytest.mark.parametrize("name", KERNELS)
def test_the_tuned_path_is_within_a_hundredth_of_an_sd(name):
    model = prepared("height ~ 1", zoned(make_plots()), knots=16, **KERNELS[name]).model
    rng = np.random.default_rng(0)
    count = 60
    target = GaussianTarget(model, None)
    start = target.coordinates.start(4.0, 0.4)
    kernels = np.array([target.coordinates.shape(start + rng.normal(0, 0.15, len(start))).kernel for _ in range(count)])
    roots = (np.linalg.cholesky(4 * correlation_matrix(model.kernel, model.knot_points, each)) for each in kernels)
    values = np.array([root @ rng.standard_normal(16) for root in roots])
    draws = PredictorDraws(np.ones((count, 1)), values, np.full(count, 4.0), np.ones(count), kernels)
    rows = ROWS[: 64 * 260]
    columns = COLUMNS[: 64 * 260]
    regions = 1 * (columns + rows / 3 > 150) if model.kernel.regions else None
    sites = pixel_sites(rows, columns, locator(20), np.ones((len(rows), 1)), regions)
    both = (predictor_of(model, draws, exact=exact).predict(sites) for exact in (False, True))
    assert_within_sds(*both, 0.01)


def test_a_direction_is_found_also_on_the_globe_and_across_north(client):
    plots = make_plots(250)
    rng = np.random.default_rng(1)
    kernel = prepared("height ~ 1", plots, knots=2, anisotropic=True).model.kernel
    sites = plots[["x", "y"]].to_numpy()
    truth = oracles.correlations(kernel, {"phi": 1 / 1500, "axis_ratio": 5, "angle": 179}, sites, sites)
    plots["height"] = np.linalg.cholesky(truth + 0.05 * np.eye(250)) @ rng.standard_normal(250)
    plots["x"], plots["y"] = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform(plots["x"], plots["y"])
    model = ppdist.Model("height ~ 1", anisotropic=True, process="full")
    table = ppdist.fit(model, plots, crs=4326, method="laplace", draws=200, client=client).summary()
    assert abs((table.at["angle", "mean"] - 179 + 90) % 180 - 90) < 4 * table.at["angle", "sd"] < 25
    assert table.at["axis_ratio", "q2.5"] > 2


def test_regions_come_from_a_column_and_a_raster(client, tmp_path):
    model = ppdist.Model("present ~ 1", family="binomial", knots=6, regions="zone", priors={"range[7]": "U(500,900)"})
    posterior = ppdist.fit(model, zoned(make_counts(50)), crs=CRS, method="laplace", chains=1, draws=60, client=client)
    assert list(posterior.draws["region"]) == ["7", "20"] and posterior.summary().at["range[7]", "q97.5"] < 900
    assert set(stored_fit(posterior).model.knot_regions) == {0, 1}
    zones = np.tile([7, 20, 3], (2, 1)).astype("uint8")
    with pytest.warns(ppdist.InputWarning, match="2 pixels have a category or region"):
        found = ppdist.predict_raster(posterior, write_raster(tmp_path / "zone.tif", zones), draws=6000, client=client)
    sites = pd.DataFrame({"x": found["x"][:2], "y": float(found["y"][0]), "zone": ["7", "20"]})
    mean = found["mean"].compute(scheduler="synchronous")
    np.testing.assert_allclose(mean[0, :2], ppdist.predict(posterior, sites, draws=6000)["mean"], atol=0.01)
    with pytest.raises(ppdist.InputError, match="'zone' for the regions"):
        ppdist.predict_raster(posterior, write_raster(tmp_path / "other.tif", zones), client=client)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda plots: plots.assign(zone=1), "2 to 12 regions, but has 1"),
        (lambda plots: plots.drop(columns="zone"), "no column 'zone' for the regions"),
        (lambda plots: pd.concat([plots, plots[:1].assign(zone=5)]), "at one place have different values"),
    ],
)
def test_bad_regions_are_named(change, cause):
    with pytest.raises(ppdist.InputError, match=cause):
        prepared("height ~ 1", change(zoned(make_plots())), knots=4, regions="zone")
