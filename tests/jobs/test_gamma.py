"""The gamma family, from its density to a report."""

import json

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import ppdist
from ppdist.model.families.gamma import Gamma
from tests.making import CRS, NORTH, SHAPE, WEST, command, make_plots, write_raster

BOX = (WEST + 2000, NORTH - 2600, WEST + 2600, NORTH - 2000)


def make_volumes(count=120, dispersion=0.3):
    plots, rng = make_plots(count), np.random.default_rng(5)
    mean = 100 * np.exp((plots["height"] - 20.5) / 5)
    return plots.assign(elev=(plots["elev"] - 500) / 80, volume=rng.gamma(1 / dispersion, dispersion * mean))


@pytest.mark.parametrize("dispersion", [0.01, 0.3, 4.0])
@pytest.mark.parametrize("variance", [0.0, 0.02, 1.5])
def test_the_likelihood_and_its_derivatives_match_quadrature(dispersion, variance):
    values, eta = np.array([0.003, 2.0, 40.0]), np.array([0.5, 1.0, 2.0])
    noise = np.linspace(-25, 25, 200_001)[:, None] if variance else np.zeros((1, 1))
    weights = stats.norm.logpdf(noise, 0, variance**0.5) + np.log(50 / 200_000) if variance else 0.0

    def exact(step):
        logs = stats.gamma.logpdf(values, 1 / dispersion, scale=dispersion * np.exp(eta + step + noise))
        return logsumexp(logs + weights, axis=0)

    likelihood = Gamma("log").likelihood(values, np.ones(3))
    found = likelihood(eta[None], np.full((1, 3), variance) if variance else None, np.array([dispersion]))
    below, at, above = exact(-1e-3), exact(0), exact(1e-3)
    assert found.value == pytest.approx(at.sum(), abs=1e-4)
    np.testing.assert_allclose(found.slope[0], (above - below) / 2e-3, rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(found.curvature[0, 0], (2 * at - above - below) / 1e-6, rtol=5e-3, atol=1e-4)


@pytest.mark.parametrize("method", ["mcmc", "laplace"])
def test_both_methods_match_a_posterior_on_a_grid(client, method):
    plots = make_volumes(40)
    model = ppdist.Model("volume ~ elev", family="gamma", process="none")
    draws = ppdist.fit(model, plots, crs=CRS, method=method, chains=2, draws=1000, client=client).draws
    axes = np.linspace(3.9, 5.3, 61), np.linspace(-0.4, 1.1, 61), np.geomspace(0.1, 1.5, 61)
    intercept, slope, dispersion = (axis.ravel() for axis in np.meshgrid(*axes))
    logs = stats.gamma.logpdf(dispersion, 0.5, scale=2) + np.log(dispersion)
    for volume, elev in plots[["volume", "elev"]].to_numpy():
        logs += stats.gamma.logpdf(volume, 1 / dispersion, scale=dispersion * np.exp(intercept + slope * elev))
    weights = np.exp(logs - logsumexp(logs))
    found = *draws["beta"].to_numpy().reshape(-1, 2).T, draws["dispersion"].to_numpy()
    for sampled, values in zip(found, (intercept, slope, dispersion), strict=True):
        mean = weights @ values
        sd = (weights @ (values - mean) ** 2) ** 0.5
        # Four Monte Carlo errors, at 700 effective draws.
        assert sampled.mean() == pytest.approx(mean, abs=0.15 * sd) and sampled.std() == pytest.approx(sd, rel=0.11)


def test_predictions_have_the_gamma_distribution(client):
    model = ppdist.Model("volume ~ 1", family="gamma", process="none")
    fit = ppdist.fit(model, make_volumes(), crs=CRS, method="laplace", client=client)
    mean, dispersion = np.exp(fit.draws["beta"].to_numpy().ravel()), fit.draws["dispersion"].to_numpy().ravel()
    found = ppdist.predict(fit, make_plots(20), draws=4000).mean("site")
    assert found["mean"] == pytest.approx(mean.mean(), rel=0.01)
    for name, level in {"q2.5": 0.025, "q50": 0.5, "q97.5": 0.975}.items():
        reached = stats.gamma.cdf(float(found[name]), 1 / dispersion, scale=dispersion * mean).mean()
        assert reached == pytest.approx(level, abs=0.005)
    assert ppdist.predict(fit, make_plots(1), quantity="mean", draws=4000)["sd"].item() == pytest.approx(
        mean.std(), 0.01
    )


def test_a_job_file_fits_maps_and_sums_and_the_fit_is_compared_and_reported(client, tmp_path):
    assert "gamma" in command("fit", "--help")
    plots = make_volumes()
    plots.to_csv(tmp_path / "plots.csv", index=False)
    write_raster(tmp_path / "elev.tif", np.random.default_rng(0).uniform(-1, 1, SHAPE).astype("float32"))
    (tmp_path / "job.toml").write_text(
        "[model]\nformula = 'volume ~ elev'\nfamily = 'gamma'\nknots = 9\n"
        f"[fit]\nplots = 'plots.csv'\ncrs = '{CRS}'\nmethod = 'laplace'\nchains = 1\ndraws = 400\nout = 'fit.zarr'\n"
        f"[map]\nrasters = ['elev.tif']\nbounds = {list(BOX)}\nout = 'map.zarr'\n[totals]\nout = 'totals.csv'\n"
    )
    command("run", tmp_path / "job.toml")
    fit = tmp_path / "fit.zarr"
    assert "gamma, log link" in command("summary", fit)
    options = {"bounds": BOX, "client": client}
    mapped = ppdist.predict_raster(fit, tmp_path / "elev.tif", store=tmp_path / "map.zarr", **options)
    total = ppdist.predict_totals(fit, tmp_path / "elev.tif", **options).iloc[0]
    assert mapped["q2.5"].min() > 0 and total["mean"] == pytest.approx(float(mapped["mean"].mean()), rel=0.03)
    validation = ppdist.validate(fit, folds=3, draws=400, client=client)
    assert 0.88 < validation.scores["coverage"].iloc[0] <= 1
    ppdist.write_report(fit, tmp_path / "r.html", validation=validation, map=tmp_path / "map.zarr")
    assert "dispersion" in (tmp_path / "r.html").read_text()
    lognormal = ppdist.Model("log(volume) ~ elev", knots=9)
    ppdist.fit(lognormal, plots, crs=CRS, method="laplace", draws=100, store=tmp_path / "log.zarr", client=client)
    _, second = json.loads(command("compare", fit, tmp_path / "log.zarr", "--json"))["models"]
    assert -8 < second["elpd_diff"] < 0  # the two are much alike, and both densities are of the volume itself


@pytest.mark.parametrize(
    ("rows", "value", "cause"), [([3], 0, "row 3.*above 0.*zeros=True"), (slice(None), 5, "is the same")]
)
def test_a_response_that_is_no_gamma_is_refused(rows, value, cause):
    plots = make_volumes()
    plots.loc[rows, "volume"] = value
    with pytest.raises(ppdist.InputError, match=cause):
        ppdist.fit(ppdist.Model("volume ~ elev", family="gamma"), plots, crs=CRS)
