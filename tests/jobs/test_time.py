"""Models with time, from tables and rasters to maps and totals."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from affine import Affine

import ppdist
from ppdist import InputError, Model
from tests.making import CRS, NORTH, WEST, assert_within_sds, command, make_times, prepared, stacked, write_raster

COARSE = Affine(200, 0, WEST, 0, -200, NORTH)
YEARS = range(2001, 2008)
RAIN = np.random.default_rng(0).normal(size=(len(YEARS), 30, 30)).astype("float32")
RAIN[1, :5] = np.nan
DATED = make_times().assign(year=lambda own: own["year"].astype(str) + "-07-15")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("time")
    write_raster(folder / "rain.tif", RAIN, transform=COARSE, descriptions=[*map(str, YEARS)])
    return folder


@pytest.fixture(scope="module")
def dynamic(folder, client):
    model = Model("height ~ rain", time="year", dynamic=True, evolving="Intercept", knots=6)
    return ppdist.fit(model, DATED, crs=CRS, store=folder / "dynamic.zarr", chains=2, draws=100, client=client)


def test_a_dynamic_fit_follows_the_steps(dynamic):
    by_step = dynamic.draws["beta_by_step"]
    assert by_step["time"].to_numpy().tolist() == ["2001", "2002", "2003", "2004", "2005"]
    rise = by_step.sel(coefficient="Intercept", time="2005") - by_step.sel(coefficient="Intercept", time="2001")
    assert abs(rise.mean() - 4) < 3 * rise.std() < 4
    np.testing.assert_allclose(by_step.mean("time"), dynamic.draws["beta"])
    assert {"time_range", "drift[Intercept]"} < {*dynamic.summary().index}
    assert "dynamic, 'year' from 2001 to 2005 in 5 steps of 1 year" in command("summary", dynamic.store)


def test_a_map_has_each_times_covariates_and_agrees_with_its_sites(dynamic, folder, client):
    options = {"times": "2002,2005..2007", "draws": 200, "keep_draws": 2, "client": client}
    found = ppdist.predict_raster(dynamic, folder / "rain.tif", tile=16, **options).compute()
    assert found["draws"].dims == ("draw", "time", "y", "x") and found["time"].dt.year.to_numpy().tolist() == [
        2002,
        2005,
        2006,
        2007,
    ]
    np.testing.assert_array_equal(np.isnan(found["mean"]), np.isnan(RAIN[[1, 4, 5, 6]]))
    assert (np.diff(found["sd"].mean(["y", "x"])[1:]) > 0).all()
    sites = found.isel(y=slice(6, None, 7), x=slice(None, None, 7))[["mean", "sd"]].to_dataframe().reset_index()
    table = sites[["x", "y"]].assign(year=sites["time"] + pd.Timedelta(days=100))
    at_sites = ppdist.predict(dynamic, table, rasters=folder / "rain.tif", draws=200)
    assert (np.abs(at_sites["mean"] - sites["mean"].to_numpy()) < 0.25 * sites["sd"].to_numpy()).all()
    tiff = ppdist.predict_raster(dynamic, folder / "rain.tif", store=folder / "map.tif", exact=True, **options)
    assert_within_sds(stacked(found), stacked(tiff), 0.01)
    xr.testing.assert_equal(found["time"], tiff["time"])
    with rasterio.open(folder / "map.tif") as dataset:
        assert dataset.descriptions[:2] == ("mean[2002]", "mean[2005]") and dataset.descriptions[-1] == "draws[1,2007]"
    ppdist.write_report(dynamic, folder / "report.html", map=folder / "map.tif")
    with pytest.raises(InputError, match="different rasters, times"):
        ppdist.predict_raster(
            dynamic, folder / "rain.tif", store=folder / "map.tif", **options | {"times": None, "change": "2002,2007"}
        )
    with pytest.raises(InputError, match="No band of 'rain' holds at the time 2009"):
        ppdist.predict_raster(dynamic, folder / "rain.tif", times=2009)


def test_change_for_pixels_and_zones(dynamic, folder, client):
    options = {"quantity": "mean", "draws": 200, "client": client}
    zones = np.repeat([[1] * 15 + [2] * 15], 30, axis=0)
    zones = write_raster(folder / "zones.tif", zones.astype("uint8"), transform=COARSE)
    both, change = (
        ppdist.predict_raster(dynamic, folder / "rain.tif", **{name: [2004, 2005]}, **options)
        for name in ("times", "change")
    )
    assert "time" not in change.dims and change.attrs["change"] == "2004 to 2005"
    np.testing.assert_allclose(change["mean"], both["mean"].diff("time")[0], atol=0.1)
    assert (change["sd"] < np.hypot(*both["sd"])).all()
    each, total = (
        ppdist.predict_totals(dynamic, folder / "rain.tif", zones=zones, **{name: [2004, 2005]}, **options)
        for name in ("times", "change")
    )
    assert each[["zone", "time"]].astype(str).to_numpy().tolist() == [
        [z, f"{t}-01-01"] for z in "12" for t in (2004, 2005)
    ]
    differences = each.groupby("zone")["total"].diff().dropna().to_numpy()
    np.testing.assert_allclose((total["total"] - differences) / total["total_sd"], 0, atol=1 / 200**0.5)
    np.testing.assert_allclose(total["mean"], change["mean"].to_numpy().reshape(30, 2, 15).mean(axis=(0, 2)), atol=0.02)


def test_a_dynamic_fit_is_validated_and_compared(dynamic, client):
    scores = ppdist.validate(dynamic, folds=2, draws=50, client=client).scores.loc["height"]
    assert len(scores) == 5 and scores.at["model", "rmse"] < scores.at["non-spatial", "rmse"]
    static = ppdist.fit(Model("height ~ rain", knots=6), DATED, crs=CRS, method="laplace", draws=50, client=client)
    with warnings.catch_warnings(action="ignore"):  # of PSIS-LOO, with so few draws
        assert ppdist.compare({"static": static, "dynamic": dynamic}).index[0] == "dynamic"


def test_a_job_over_space_and_time(folder):
    plots = make_times(40, (2001, 2003.5, 2004, 2006)).drop(columns="rain")
    plots.assign(stems=np.round(np.exp(plots["height"] / 8))).to_csv(folder / "plots.csv", index=False)
    (folder / "job.toml").write_text(
        '[model]\nformula = "stems ~ rain + center(year)"\nfamily = "poisson"\n'
        'time = "year"\nknots = 5\ntime_knots = 2\n'
        f'[fit]\nplots = "plots.csv"\nout = "fit.zarr"\ncrs = "{CRS}"\nmethod = "laplace"\ndraws = 30\n'
        '[map]\nrasters = "rain.tif"\nout = "map.zarr"\ntimes = [2001, 2007.5]\ndraws = 40\n'
        '[totals]\nout = "totals.csv"\ndraws = 40\n[cluster]\nworkers = 1\n'
    )
    assert "Time estimate" in command("run", folder / "job.toml", "--dry-run")
    assert "Mapped 900 pixels at 2 times" in command("run", folder / "job.toml")
    mapped = xr.open_zarr(folder / "map.zarr")
    totals = pd.read_csv(folder / "totals.csv")
    assert mapped["time"].to_numpy().tolist() == totals["time"].tolist() == [2001, 2007.5]
    np.testing.assert_allclose(totals["mean"], mapped["mean"].mean(["y", "x"]), rtol=0.05)
    assert 1.5 < totals["mean"][1] / totals["mean"][0] < 3.2  # exp(6.5 / 8)
    kept = ppdist.open_posterior(folder / "fit.zarr")._stored.columns.data
    rows, columns = ((abs(kept[axis] - edge) // 200).astype(int) for axis, edge in (("y", NORTH), ("x", WEST)))
    np.testing.assert_array_equal(kept["rain"], RAIN[kept["year"].astype(int) - 2001, rows, columns])
    assert json.loads(command("summary", folder / "fit.zarr", "--json"))["knots"] == 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dynamic": True}, "`dynamic=` goes with `time=`"),
        ({"time": "year", "evolving": "elev"}, "`evolving=` goes with `dynamic=`"),
        ({"time": "year", "dynamic": True, "time_kernel": "gneiting"}, "takes no `time_kernel=`"),
        ({"time": "year", "dynamic": True, "family": "poisson"}, "family 'poisson'. Without `dynamic=True`, time can"),
        ({"time": "year", "process": "tapered"}, "space-time model cannot go with the process 'tapered'"),
        ({"time": "year", "time_kernel": "gneiting", "kernel": "spherical"}, "not a valid correlation"),
        ({"time": "year", "kernel": "gneiting"}, "Give it as `time_kernel=`"),
        ({"time": "height"}, "cannot be the time"),
        ({"time": "x"}, "both the time and a coordinate"),
        ({"time": "year", "time_knots": 9}, "only 4 distinct times"),
        ({"time": "year", "dynamic": True, "evolving": "soil"}, "'soil' cannot evolve"),
        ({"time": "year", "adaptive": "uniform"}, "only one of `time=` and `adaptive=`"),
        ({"time": "year", "priors": {"drift": "IG(2,1)"}}, "no parameter 'drift'"),
        ({"time": "year", "dynamic": True}, "`method=` must be 'mcmc'"),
        ({"adaptive": "uniform"}, "With `freeze=True`, any will do"),
        ({"adaptive": "poisson"}, "Choose from 'uniform', 'mixture', 'log-gaussian'"),
        ({"freeze": True}, "`freeze=` goes with `adaptive=`"),
        ({"local_covariance": True}, "ties several outcomes together"),
    ],
)
def test_what_does_not_combine(options, message):
    with pytest.raises(InputError, match=message):
        ppdist.fit(
            Model("height ~ elev", **options), make_times(), method="mcmc" if "evolving" in options else "laplace"
        )


def test_the_time_may_be_a_covariate_in_another_spelling():
    ready = prepared("height ~ center(YEAR)", DATED, time="Year", dynamic=True, knots=3)
    assert ready.model.locating_columns == ("x", "y", "YEAR") and ready.model.designs[0].ranges["YEAR"] == [2001, 2005]


def test_a_stray_time_is_warned_of():
    with pytest.warns(ppdist.InputWarning, match="row 3: that plot's time is far"):
        prepared(
            "height ~ 1", DATED.assign(year=DATED["year"].mask(DATED.index == 3, "9999-12-31")), time="year", knots=3
        )


def test_a_model_without_time_takes_none(posterior, rasters):
    with pytest.raises(InputError, match="has no time"):
        ppdist.predict_raster(posterior, rasters, change="1,2")
