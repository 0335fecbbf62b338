"""Each part that surveys need, from a fit to its map, totals, scores and report."""

import numpy as np
import pytest
import xarray as xr
from affine import Affine

import ppdist
from tests.making import CRS, NORTH, SURVEY_MODELS, TRANSFORM, VARIABLES, WEST, make_survey, write_raster

PLOTS = make_survey()
SITES = make_survey(12, seed=5)
DRAWS = 4000


def make_rasters(side=40):
    """The square lies across two counties. `crew` has the codes of its labels."""
    steps = 20.0 * np.arange(side) + 10
    layers = {
        "elev": np.sin(steps / 300) + np.cos(steps / 170)[:, None] / 2,
        "county": np.tile(1 + (2600 + steps) // 1000, (side, 1)),
    }
    axes = {"y": NORTH - 2000 - steps, "x": WEST + 2600 + steps}
    return xr.Dataset({name: (("y", "x"), values, {"crs": CRS}) for name, values in layers.items()}, axes)


def write_elevation(folder):
    return write_raster(folder / "elev.tif", make_rasters()["elev"], transform=TRANSFORM * Affine.translation(130, 100))


def rasters_for(name):
    text = str(SURVEY_MODELS[name])
    rasters = make_rasters()
    return {"elev": rasters["elev"]} | {
        column: value for column, value in {"county": rasters["county"], "crew": "east"}.items() if column in text
    }


def fitted(name, client, method="laplace", **more):
    formula, options = SURVEY_MODELS[name]
    model = ppdist.Model(formula, knots=6, **options, **more)
    return ppdist.fit(model, PLOTS, crs=CRS, method=method, chains=1, draws=200, client=client)


@pytest.fixture(scope="module", params=SURVEY_MODELS)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def fit(name, client):
    return fitted(name, client)


def assert_draws_agree(fit, **options):
    """The summaries are integrated, and the kept draws are sampled on their own."""
    found = ppdist.predict(fit, SITES, draws=DRAWS, keep_draws=DRAWS, **options)
    draws = found["draws"]
    np.testing.assert_array_less(abs(draws.mean("draw") - found["mean"]), 4.5 * found["sd"] / DRAWS**0.5)
    # Integration takes a dispersion as independent of the process. In so small a fit, that widens the SD a little.
    assert 0.9 < float((draws.std("draw") / found["sd"]).median()) < 1.05
    for variable, level in {"q2.5": 0.025, "q50": 0.5, "q97.5": 0.975}.items():
        # A Monte Carlo error of the kept draws, and about as much for that of the 200 which were integrated.
        slack = 6 * (level * (1 - level) / DRAWS) ** 0.5
        if "class" in found.dims:  # whose quantiles are those of a rule with 512 points
            slack = 4 * (level * (1 - level) * (1 / DRAWS + 1 / 512)) ** 0.5
        np.testing.assert_array_less((draws < found[variable]).mean("draw"), level + slack)
        np.testing.assert_array_less(level - slack, (draws <= found[variable]).mean("draw"))


def assert_map_and_total_agree(fit, rasters, client, store=None, **options):
    mapped = ppdist.predict_raster(fit, rasters, store=store, client=client, **options).compute(scheduler="synchronous")
    exact = ppdist.predict_raster(fit, rasters, exact=True, client=client, **options).compute(scheduler="synchronous")
    gaps = abs(mapped[VARIABLES] - exact[VARIABLES]).to_dataarray()
    is_a_step = (gaps == 1) & (exact["q50"] % 1 == 0)  # the least error can move a count's quantile by one
    assert float((gaps.where(~is_a_step) / exact["sd"]).max()) < 0.01
    totals = ppdist.predict_totals(fit, rasters, client=client, **options)
    np.testing.assert_allclose(totals["mean"], np.ravel(mapped["mean"].mean(["y", "x"])), rtol=1e-3)
    assert (totals["mean_sd"] < 1.1 * np.ravel(mapped["sd"].mean(["y", "x"]))).all()


def test_integrated_predictions_are_those_of_the_draws(name, fit):
    assert_draws_agree(fit)
    if name != "ordinal":
        assert_draws_agree(fit, quantity="rate" if name == "grouped counts" else "mean")


def test_it_is_mapped_summed_scored_and_reported(name, fit, client, tmp_path):
    assert_map_and_total_agree(fit, rasters_for(name), client, tmp_path / "map.zarr")
    validation = ppdist.validate(fit, holdout=make_survey(240)[120:], draws=200, client=client)
    assert np.isfinite(validation.scores.select_dtypes(float).iloc[:, 0]).all()
    comparison = ppdist.compare({"fit": fit, "same": fit}, draws=100)
    assert comparison["reliable"].all() and comparison["p_loo"].between(1, 60).all()
    ppdist.write_report(fit, tmp_path / "report.html", validation=validation, map=tmp_path / "map.zarr")
    assert fit.summary().index[0] in (tmp_path / "report.html").read_text()


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("method", "more"), [("laplace", {"process": "nearest"}), ("mcmc", {"time": "year"})], ids=["nearest", "time"]
)
@pytest.mark.parametrize("part", ["tweedie", "beta", "student_t", "ordinal", "zeros", "groups", "unequal noise"])
def test_it_goes_with_nearest_and_with_time(part, method, more, client):
    fit = fitted(part, client, method, **more)
    assert_draws_agree(fit)
    assert_map_and_total_agree(fit, rasters_for(part), client, **({"times": 2003} if "time" in more else {}))
