"""Groups, constants and cells at the places where a fit is predicted and summed."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import ppdist
from tests.jobs.test_survey_parts import PLOTS, SITES, make_rasters, write_elevation
from tests.making import CRS, NORTH, SIDE, WEST, command

NAMES = ["Albany", "Big Horn", "=Carbon", "Doña Ana", "NA", "Teton"]
NAMED = PLOTS.assign(county=np.array(NAMES)[PLOTS["county"] - 1], height=PLOTS["height"] + 5 * (PLOTS["county"] % 2))
STRIPS = shapely.box(WEST + 1000 * np.arange(6), NORTH - SIDE, WEST + 1000 * np.arange(1, 7), NORTH)
COUNTIES = geopandas.GeoDataFrame({"fips": range(101, 107), "name": NAMES}, geometry=STRIPS, crs=CRS)
RASTERS = make_rasters()
NOISE = "taken as noise"

pytestmark = pytest.mark.filterwarnings("ignore:.*counts as a class of its own")


@pytest.fixture(scope="module")
def fit(client):
    model = ppdist.Model("height ~ elev + year + (1 | county)", process="none")
    return ppdist.fit(model, NAMED, crs=CRS, method="laplace", chains=1, draws=2000, client=client)


def pixels_as_table():
    table = RASTERS.to_dataframe().reset_index()
    return table.assign(county=np.array(NAMES)[table["county"].astype(int) - 1], year=2003)


def test_a_known_group_has_its_own_draws_and_a_new_one_the_populations_spread(fit):
    draws = fit.draws.stack(sample=("chain", "draw"))
    trend = draws["beta"].T.to_numpy() @ [1, 0.5, 2003]
    sites = SITES[:3].assign(elev=0.5, year=2003, county=["Teton", "Weston", "Weston"])
    with pytest.warns(ppdist.InputWarning, match="Some groups of 'county' had no plot"):
        found = ppdist.predict(fit, sites, quantity="mean", draws=2000, keep_draws=2000)
    known = trend + draws["group_effect"].sel(group="county=Teton").to_numpy()
    np.testing.assert_allclose(found["draws"][0], known, rtol=1e-4)
    np.testing.assert_allclose(found["mean"], [known.mean(), trend.mean(), trend.mean()], rtol=1e-4)
    new_sd = np.sqrt(trend.var() + draws["group_variance"].mean().item())
    np.testing.assert_allclose(found["sd"], [known.std(), new_sd, new_sd], rtol=1e-3)
    np.testing.assert_array_equal(found["draws"][1], found["draws"][2])
    assert found["draws"][1].std() == pytest.approx(new_sd, rel=0.08)


def test_a_map_takes_groups_from_polygons_and_a_constant_from_its_name(fit, client, tmp_path):
    expected = ppdist.predict(fit, pixels_as_table(), draws=500)["mean"].to_numpy().reshape(40, 40)
    COUNTIES.to_crs(4326).to_file(tmp_path / "counties.gpkg")
    write_elevation(tmp_path)
    sources = [tmp_path / "elev.tif", "year=2003", f"county={tmp_path / 'counties.gpkg'}"]
    command("map", fit.store, *sources, "--out", tmp_path / "map.zarr")
    np.testing.assert_allclose(xr.open_zarr(tmp_path / "map.zarr")["mean"], expected, rtol=1e-4)
    assert abs(np.diff(expected, axis=1)[:, 19]).min() > 2  # the border between two counties
    sources[1] = "year=2001"
    assert "--overwrite" in command("map", fit.store, *sources, "--out", tmp_path / "map.zarr", code=2)

    sites = pixels_as_table()[["x", "y", "elev"]]
    at_sites = ppdist.predict(fit, sites, rasters={"county": COUNTIES, "year": 2003}, draws=500)
    np.testing.assert_allclose(at_sites["mean"], expected.ravel())
    in_teton = ppdist.predict_raster(fit, {"elev": RASTERS["elev"], "year": 2003, "county": "Teton"}, client=client)
    expected = ppdist.predict(fit, pixels_as_table().assign(county="Teton"), draws=500)["mean"]
    np.testing.assert_allclose(in_teton["mean"].to_numpy().ravel(), expected, rtol=1e-4)


def test_an_effect_whose_groups_are_not_given_is_noise_and_averages_out(fit, client):
    draws = fit.draws.stack(sample=("chain", "draw"))
    trend = draws["beta"].T.to_numpy() @ [1, RASTERS["elev"].mean(), 2003]
    rasters = {"elev": RASTERS["elev"], "year": 2003}
    with pytest.warns(ppdist.InputWarning, match=f"{NOISE}.*county=POLYGONS"):
        mapped = ppdist.predict_raster(fit, rasters, draws=2000, client=client)
    with pytest.warns(ppdist.InputWarning, match=NOISE):
        total = ppdist.predict_totals(fit, rasters, draws=2000, client=client).iloc[0]
    noise = (draws["tau2"].mean() + draws["group_variance"].mean()).item()
    assert float(np.square(mapped["sd"]).mean()) == pytest.approx(trend.var() + noise, rel=0.02)
    assert total["mean_sd"] == pytest.approx(np.sqrt(trend.var() + noise / 1600), rel=0.03)


def test_cells_give_the_totals_of_the_same_pixels(client, tmp_path):
    model = ppdist.Model("sqrt(volume) ~ elev", knots=9, time="year")
    fit = ppdist.fit(model, PLOTS, crs=CRS, method="laplace", client=client)
    options = {"draws": 1000, "client": client}
    expected = ppdist.predict_totals(fit, RASTERS[["elev"]], zones=RASTERS["county"], **options)
    cells = RASTERS.to_dataframe().reset_index()
    found = ppdist.predict_totals(fit, cells=cells, area=0.04, by="county", **options)
    assert found[["county", "time"]].to_numpy(int).tolist() == [[3, 2001], [3, 2003], [4, 2001], [4, 2003]]
    np.testing.assert_allclose(found[["area", "total"]], expected[["area", "total"]], rtol=2e-3)
    np.testing.assert_allclose(found["total_sd"], expected["total_sd"], rtol=0.13)

    # A grid that is repeated for each year, with other names for its coordinates, and with its covariate in a raster.
    yearly = pd.concat([cells.assign(year=2001, ha=0.04), cells.assign(year=2003, ha=0.08)])
    yearly.rename(columns={"x": "E", "y": "N"})[["E", "N", "year", "ha"]].to_csv(tmp_path / "grid.csv", index=False)
    write_elevation(tmp_path)
    cell_options = ["--cells", tmp_path / "grid.csv", "--area", "ha", "--coords", "E,N", "--draws", 1000]
    command("totals", fit.store, tmp_path / "elev.tif", *cell_options, "--out", tmp_path / "totals.csv")
    by_year = found.groupby("time")["total"].sum() * [1, 2]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "totals.csv")["total"], by_year, rtol=1e-3)
    change = ppdist.predict_totals(fit, cells=cells, area=0.04, change=[2001, 2003], **options).iloc[0]
    assert change["total"] == pytest.approx(by_year.iloc[1] / 2 - by_year.iloc[0], abs=0.15 * change["total_sd"])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "needs `area=`"),
        ({"area": "size"}, "no column 'size'"),
        ({"area": "gappy"}, "row 2.*an area of 0 or more"),
        ({"area": -1}, "area"),
        ({"area": 1, "resolution": 30}, "`resolution=` is for pixels"),
        ({"area": 1, "cells": None}, "describe a table of `cells=`"),
        ({"area": 1, "cells": SITES[["x", "y", "county"]]}, "no column 'elev'"),
    ],
)
def test_bad_cells_are_refused(fit, options, cause):
    cells = NAMED[:5].assign(gappy=[1, 1, np.nan, 1, 1])
    with pytest.raises(ppdist.InputError, match=cause):
        ppdist.predict_totals(fit, **{"cells": cells} | options)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"year": "recent"}, "recent does not exist as a file, and is no number"),
        ({"year": float("nan")}, "is no number"),
        ({"county": "Tetons"}, "none of the plots' labels"),
        ({"county": COUNTIES.drop(columns="name")}, "needs a column named 'county' with labels that the plots have"),
        ({"year": COUNTIES}, "needs a column named 'year'"),
    ],
)
def test_bad_constants_and_polygons_are_refused(fit, given, cause):
    with pytest.raises(ppdist.InputError, match=cause):
        ppdist.predict_raster(fit, {"elev": RASTERS["elev"], "year": 2003, "county": COUNTIES} | given)
