"""A two-part model is two fits in one store, whose predictions are multiplied."""

import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ppdist
from tests.jobs.test_survey_parts import PLOTS, SITES, make_rasters, write_elevation
from tests.making import CRS, command

MODEL = ppdist.Model("log(biomass) ~ elev", zeros=True, knots=6, priors={"presence_sigma2": "IG(4,3)"})
SETTINGS = {"crs": CRS, "chains": 1, "draws": 300}


@pytest.fixture(scope="module")
def fit(tmp_path_factory, client):
    store = tmp_path_factory.mktemp("two") / "fit.zarr"
    return ppdist.fit(MODEL, PLOTS, store=store, method="laplace", client=client, **SETTINGS)


@pytest.fixture(scope="module")
def apart(client):
    """The same two models, each fitted on its own."""
    presence = ppdist.Model("present ~ elev", family="binomial", knots=6, priors={"sigma2": "IG(4,3)"})
    tables = PLOTS.assign(present=PLOTS["biomass"] > 0), PLOTS[PLOTS["biomass"] > 0]
    return [
        ppdist.fit(model, table, method="laplace", client=client, **SETTINGS)
        for model, table in zip([presence, ppdist.Model("log(biomass) ~ elev", knots=6)], tables, strict=True)
    ]


def test_the_parts_are_the_two_models_fitted_apart(fit, apart):
    assert fit.log_marginal_likelihood == pytest.approx(sum(each.log_marginal_likelihood for each in apart))
    expected = pd.concat([apart[0].summary().rename(index="presence_{}".format), apart[1].summary()])
    found = fit.summary()
    assert list(found.index) == list(expected.index)
    assert (abs(found["mean"] - expected["mean"]) / expected["sd"]).max() < 4 * (2 / 300) ** 0.5
    assert fit.draws["presence_beta"].mean() == pytest.approx(found["mean"].filter(like="presence_beta").mean())


def test_the_response_has_its_mass_at_zero_and_each_part_can_be_predicted(fit):
    whole, presence, positive, surface = (
        ppdist.predict(fit, SITES, quantity=name, exceed=[0, 40], quantiles=[0.1, 0.9], draws=300)
        for name in (None, "presence", "positive", "mean")
    )
    chance = presence["mean"]
    np.testing.assert_allclose(whole["mean"], chance * positive["mean"], rtol=1e-4)
    np.testing.assert_allclose(surface["mean"], whole["mean"], rtol=0.01)
    exceedances = [name for name in whole.data_vars if name.startswith("p")]
    for name in exceedances:
        np.testing.assert_allclose(whole[name], chance * positive[name], rtol=1e-3)
    assert exceedances and ((whole["q10"] == 0) == (chance < 0.9)).all() and (surface["q10"] > 0).all()
    effects = [ppdist.predict(fit, SITES[["x", "y"]], quantity=f"{part}_effect") for part in ("presence", "positive")]
    assert not np.allclose(effects[0]["mean"], effects[1]["mean"])


def test_a_total_of_zeros_and_amounts_has_the_spread_of_its_pixels(client):
    """Without a process, and with so many plots that the parameters are known, the pixels are independent."""
    plots = pd.concat([PLOTS] * 300).assign(x=lambda table: table["x"] + np.arange(len(table)) / 100)
    model = ppdist.Model("sqrt(biomass) ~ elev", zeros=True, process="none")
    fit = ppdist.fit(model, plots, crs=CRS, method="laplace", client=client)
    rasters = make_rasters(15)[["elev"]]
    mapped = ppdist.predict_raster(fit, rasters, client=client).compute(scheduler="synchronous")
    total = ppdist.predict_totals(fit, rasters, per=400, draws=2000, client=client).iloc[0]
    assert total["total_sd"] == pytest.approx(float(np.square(mapped["sd"]).sum()) ** 0.5, rel=0.07)


def test_the_store_opens_in_xarray_travels_as_a_pickle_and_notices_a_lost_part(fit, tmp_path):
    tree = xr.open_datatree(fit.store, engine="zarr")
    np.testing.assert_array_equal(tree["presence/posterior/beta"], fit.draws["presence_beta"])
    np.testing.assert_array_equal(tree["positive/posterior/tau2"], fit.draws["tau2"])
    xr.testing.assert_equal(ppdist.predict(pickle.loads(pickle.dumps(fit)), SITES), ppdist.predict(fit, SITES))
    copy = shutil.copytree(fit.store, tmp_path / "fit.zarr")
    shutil.rmtree(copy / "positive")
    assert "is damaged" in command("status", copy, code=2)


def test_chains_are_lengthened_and_another_first_part_is_another_fit(tmp_path, client):
    options = SETTINGS | {"store": tmp_path / "fit.zarr", "client": client}
    before = ppdist.fit(MODEL, PLOTS, **options | {"draws": 20}).draws
    after = ppdist.fit(MODEL, PLOTS, **options | {"draws": 30}).draws
    assert after.sizes["draw"] == 30 and after.isel(draw=slice(20)).equals(before)
    other = ppdist.Model(MODEL.formula, zeros=True, zeros_formula="~ 1", knots=6, priors=MODEL.priors)
    with pytest.raises(ppdist.InputError, match="overwrite"):
        ppdist.fit(other, PLOTS, **options)


def test_a_job_file_runs_it_and_it_is_validated_and_compared(tmp_path, fit, client):
    PLOTS.to_csv(tmp_path / "plots.csv", index=False)
    SITES.assign(hectares=2.5).to_csv(tmp_path / "cells.csv", index=False)
    write_elevation(tmp_path)
    (tmp_path / "job.toml").write_text(
        "[model]\nformula = 'biomass ~ elev + year'\nfamily = 'gamma'\nzeros = true\nzeros_formula = '~ 1'\nknots = 6\n"
        f"[fit]\nplots = 'plots.csv'\ncrs = '{CRS}'\nmethod = 'laplace'\nchains = 1\ndraws = 300\nout = 'fit.zarr'\n"
        "[map]\nrasters = {elev = 'elev.tif', year = 2003}\nout = 'map.tif'\n"
        "[totals]\ncells = 'cells.csv'\narea = 'hectares'\nout = 'totals.csv'\n"
    )
    assert "core" in command("run", tmp_path / "job.toml", "--dry-run")
    command("run", tmp_path / "job.toml")
    other = tmp_path / "fit.zarr"
    assert pd.read_csv(tmp_path / "totals.csv")["area"].item() == 30
    assert "positive values by gamma" in command("summary", other)
    _, second = json.loads(command("compare", other, fit.store, "--json"))["models"]
    assert -15 < second["elpd_diff"] < 0  # both densities are of the biomass itself
    scores = ppdist.validate(other, folds=2, draws=200, client=client).scores
    assert 0.9 < scores["coverage"].iloc[0] <= 1 and len(scores) > 2
    gaussian = ppdist.fit(ppdist.Model("biomass ~ elev", process="none"), PLOTS, client=client, **SETTINGS)
    with pytest.raises(ppdist.InputError, match="a density does not compare with a probability"):
        ppdist.compare([gaussian, fit])


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("biomass ~ elev", r"'biomass' is 0 at \d+% of the plots.*never negative.*sqrt\(biomass\) with `zeros=True`"),
        ("log1p(biomass) ~ elev", r"is 0 at \d+% of the plots.*`family='tweedie'`"),
        ("volume ~ elev", r"'volume' is never negative, but \d+%.*`family='gamma'`"),
        ("sqrt(volume) ~ elev", None),
        ("height ~ elev", None),
    ],
)
def test_a_fit_that_suits_no_such_response_says_what_to_use(formula, advice, client):
    posterior = ppdist.fit(ppdist.Model(formula, process="none"), PLOTS, method="laplace", client=client, **SETTINGS)
    notes = pd.Series([note for note in posterior.notes() if " Fit " in note], dtype=str)
    assert notes.empty if advice is None else notes.str.contains(advice).all() and len(notes) == 1
