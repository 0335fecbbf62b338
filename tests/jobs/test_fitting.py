import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ppdist
from ppdist.inference.mcmc import chain
from tests.making import CRS, assert_within_sds, make_plots, stacked

MODEL = ppdist.Model("height ~ scale(elev) + C(soil)", knots=12)


@pytest.fixture
def fit(tmp_path, client):
    def fit(model=MODEL, plots=None, **options):
        options = {"crs": CRS, "store": tmp_path / "fit.zarr", "draws": 200, "client": client} | options
        return ppdist.fit(model, make_plots() if plots is None else plots, **options)

    return fit


def files(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def test_an_interrupted_fit_goes_on_to_the_same_draws(fit, posterior, tmp_path, monkeypatch):
    advance, calls = chain.advance, []

    def failing_once(sampler, state, draws):
        calls.append((state.chain, state.drawn))
        if len(calls) == 6:
            raise ZeroDivisionError
        return advance(sampler, state, draws)

    monkeypatch.setattr(chain, "advance", failing_once)
    with pytest.raises(ZeroDivisionError):
        fit()
    with pytest.raises(ppdist.InputError, match="incomplete"):
        ppdist.open_posterior(tmp_path / "fit.zarr")
    tuning = files(tmp_path / "fit.zarr/progress/tuning")
    xr.testing.assert_identical(fit().draws, posterior.draws)
    assert files(tmp_path / "fit.zarr/progress/tuning") == tuning
    assert not set(calls[:5]) & set(calls[6:])


def test_a_longer_fit_extends_a_shorter_one(fit, posterior):
    fit(draws=130)
    xr.testing.assert_identical(fit().draws, posterior.draws)


def test_an_existing_store_is_kept_unless_overwritten(fit, tmp_path):
    first, before = fit(draws=20), files(tmp_path)
    xr.testing.assert_identical(fit(draws=20).draws, first.draws)
    for change, cause in [
        ({"seed": 1}, "different seed"),
        ({"plots": make_plots(seed=3)}, "different plots"),
        ({"model": ppdist.Model("height ~ scale(elev) + C(soil)", knots=13)}, "different knots"),
        ({"draws": 10}, "20 draws a chain"),
    ]:
        with pytest.raises(ppdist.InputError, match=f"already exists.*{cause}.*`overwrite=True`"):
            fit(**{"draws": 20} | change)
    with pytest.raises(ppdist.InputError, match="no column"):
        fit(ppdist.Model("height ~ typo"), overwrite=True)
    assert files(tmp_path) == before
    replaced = fit(ppdist.Model("height ~ 1", process="none"), draws=10, chains=1, overwrite=True)
    assert list(replaced.summary().index) == ["tau2", "beta[Intercept]"]
    assert not (tmp_path / "fit.zarr/posterior/phi").exists()
    assert "phi" in first.summary().index


def test_overwrite_never_deletes_what_is_not_a_store(fit, tmp_path):
    files = {tmp_path / "thesis.txt": "should end in .zarr", tmp_path / "thesis.zarr": "not a ppdist store"}
    for file in files:
        file.write_text("years of work")
    for store, cause in (files | {tmp_path: "not a ppdist store"}).items():
        with pytest.raises(ppdist.InputError, match=cause):
            fit(store=store, overwrite=True)
    assert [file.read_text() for file in files] == ["years of work"] * 2


def test_default_priors_give_the_same_predictions_in_other_units(fit, posterior):
    def converted(table):
        return table.assign(
            x=table["x"] / 1000, y=table["y"] / 1000, height=table["height"] * 100, elev=table["elev"] * 3
        )

    sites = make_plots(50, seed=9)
    other = fit(plots=converted(make_plots()), crs=None)
    found = stacked(ppdist.predict(other, converted(sites))) / 100
    assert_within_sds(found, stacked(ppdist.predict(posterior, sites)), 0.02)


def test_longitude_and_latitude_give_the_projected_answer(fit, posterior):
    import geopandas

    def in_degrees(table):
        points = geopandas.points_from_xy(table["x"], table["y"])
        return geopandas.GeoDataFrame(table.drop(columns=["x", "y"]), geometry=points, crs=CRS).to_crs(4326)

    knots = xr.open_zarr(posterior.store, group="latent")["knots"].to_pandas()
    found = fit(ppdist.Model(MODEL.formula, knots=in_degrees(knots)), in_degrees(make_plots()), crs=None, draws=1000)
    assert found.summary().at["range", "q50"] == pytest.approx(posterior.summary().at["range", "q50"], rel=0.25)
    sites = make_plots(50, seed=9)
    assert_within_sds(
        stacked(ppdist.predict(found, sites, crs=CRS))[:2], stacked(ppdist.predict(posterior, sites))[:2], 0.15
    )


@pytest.mark.parametrize(
    ("process", "formula"), [("plain", "height ~ 0"), ("modified", "height ~ 1"), ("full", "height ~ 1")]
)
def test_repeated_sites_and_sites_on_knots(fit, process, formula):
    once = make_plots(30)
    twice = pd.concat([once, once.assign(height=once["height"] + np.random.default_rng(0).normal(0, 0.2, 30))])
    found = fit(ppdist.Model(formula, process=process), twice, draws=100)
    observed = twice.groupby(level=0)["height"].mean()
    np.testing.assert_allclose(ppdist.predict(found, once)["mean"], observed, atol=0.3)


def test_an_interrupted_lengthening_can_be_given_up_or_taken_up(fit, posterior, monkeypatch):
    first, advance = fit(draws=130), chain.advance
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(chain, "advance", lambda *given: advance(*given) if given[1].drawn < 300 else 1 / 0)
        fit(draws=5000)
    xr.testing.assert_identical(fit(draws=130).draws, first.draws)
    xr.testing.assert_identical(fit().draws, posterior.draws)


def test_a_users_files_outlast_a_store_that_is_replaced(fit, tmp_path):
    (tmp_path / "project/.git").mkdir(parents=True)
    with pytest.raises(ppdist.InputError, match="not a ppdist store"):
        fit(store=tmp_path / "project")
    model = ppdist.Model("height ~ 1", process="none")
    fit(model, draws=10)
    make_plots().to_csv(tmp_path / "fit.zarr/plots.csv")
    with pytest.raises(ppdist.InputError, match="cannot be computed"):
        fit(ppdist.Model("height ~ 1", priors={"beta": "N(0,1e-310)"}), overwrite=True)
    assert ppdist.open_posterior(tmp_path / "fit.zarr").draws.sizes["draw"] == 10
    fit(model, tmp_path / "fit.zarr/plots.csv", draws=10, overwrite=True)
    assert (tmp_path / "fit.zarr/plots.csv").exists()
