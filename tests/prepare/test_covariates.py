"""Plots that take their covariates from rasters, the grids of maps, and what a store may ask of its reader."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import rasterio
from affine import Affine

import ppdist
from ppdist.axes.space import convert, parse_crs
from ppdist.io.tables.sources import read_table
from ppdist.prepare.plots.preparation import prepare
from tests.making import CRS, NORTH, WEST, command, make_layers, make_plots, write_raster

MODEL = ppdist.Model("height ~ elev + C(soil)", knots=4)
QUICK = {"method": "laplace", "chains": 1, "draws": 20}
PLOTS = make_plots().query(f"y > {NORTH - 4600}")
DEGREES = dict(
    zip(("lon", "lat"), convert(PLOTS[["x", "y"]].to_numpy().T, parse_crs(CRS), parse_crs(4326)), strict=True)
)
GPS = pd.DataFrame(DEGREES | {"height": PLOTS["height"].to_numpy(), "elev": -1.0})
pytestmark = pytest.mark.filterwarnings("ignore:.*has no value for", "ignore:.*dropped", "ignore:.*missing values")


def test_a_plot_gets_its_pixel_from_each_raster_in_place_of_its_column(rasters):
    with pytest.warns(ppdist.InputWarning, match="elev.tif has no value for 'elev'. 0 rows are outside it"):
        found = prepare(MODEL, read_table(GPS, "plots", crs=4326), rasters[0].parent).columns.data
    pixels = ((NORTH - PLOTS["y"]) // 20).astype(int), ((PLOTS["x"] - WEST) // 20).astype(int)
    elev, soil = (layer[pixels] for layer in make_layers().values())
    np.testing.assert_array_equal([found["elev"], found["soil"].astype(float)], np.array([elev, soil])[:, elev > 0])


@pytest.mark.parametrize(
    ("table", "crs", "cause"),
    [
        (GPS.rename(columns={"lon": "y", "lat": "x"}), 4326, r"seem swapped.*`coords=\('y', 'x'\)`"),
        (GPS.rename(columns={"lon": "x", "lat": "y"}), None, "no CRS.*EPSG:4326"),
        (PLOTS, 32634, "No row of The plots table is in elev.tif"),
    ],
)
def test_plots_that_miss_the_rasters_are_refused(rasters, table, crs, cause):
    with pytest.raises(ppdist.InputError, match=cause):
        ppdist.fit(MODEL, table, rasters=rasters, crs=crs)


def test_swapped_and_stray_plots_are_noticed_without_rasters():
    with pytest.warns(ppdist.InputWarning, match="inside it with the two swapped"):
        prepare(MODEL, read_table(PLOTS, "plots", "y,x", CRS))
    with pytest.warns(ppdist.InputWarning, match=r"row 0: the plot at \(0, 0\) is far"):
        prepare(
            MODEL,
            read_table(make_plots().mask(lambda t: (t.index == 0)[:, None] & t.columns.isin([*"xy"]), 0), "plots"),
        )


def test_sites_keep_their_identifiers_and_agree_with_the_map(posterior, rasters, reference_map, tmp_path):
    sites = pd.DataFrame({"Plot ID": ["007", "=A1"], "X": WEST + 3010, "Y": [NORTH - 2010, NORTH - 3010]})
    sites.to_csv(tmp_path / "sites.csv", sep=";", decimal=",", index=False)
    options = "--raster", rasters[0].parent, "--draws", 60, "--keep-draws", 2, "--out", tmp_path / "out.csv"
    command("predict", posterior.store, tmp_path / "sites.csv", *options)
    found = pd.read_csv(tmp_path / "out.csv", dtype={"Plot ID": str})
    assert found["Plot ID"].tolist() == ["007", "'=A1"] and "draws[1]" in found
    np.testing.assert_allclose(found["mean"], reference_map["mean"][[100, 150], 150], atol=0.2)


def test_a_map_goes_on_the_first_rasters_grid_or_a_chosen_one(posterior, rasters, client, tmp_path):
    coarse = write_raster(
        tmp_path / "soil.tif", np.full((9, 9), 2, "uint8"), transform=Affine(600, 0, WEST, 0, -600, NORTH)
    )

    def grid(*given, **options):
        found = ppdist.predict_raster(posterior, list(given), draws=2, client=client, **options)
        assert found.attrs["mapped_pixels"] > found["mean"].size / 2
        return found.rio.crs.to_epsg(), found.rio.resolution()[0], found.rio.shape

    assert grid(coarse, rasters[0]) == grid(rasters[0], coarse, grid=coarse) == (32633, 600, (9, 9))
    assert grid(*rasters, resolution=500) == (32633, 500, (10, 12))
    assert grid(coarse, rasters[0], crs=3035)[:2] == (3035, 600)
    for options, cause in [
        ({"resolution": 1e-4}, "Check its units"),
        ({"resolution": -1}, "distance above 0"),
        ({"grid": coarse, "resolution": 5}, "neither `resolution=` nor `crs=`"),
        ({"keep_draws": 3000, "draws": 3000, "resolution": 5}, "`tile=298` or less"),
    ]:
        with pytest.raises(ppdist.InputError, match=cause):
            ppdist.predict_raster(posterior, rasters, client=client, **options)


def test_a_map_with_no_raster_across_the_antimeridian(client, tmp_path):
    plots = GPS.assign(lon=(GPS["lon"] + 164.95 + 180) % 360 - 180)
    assert plots["lon"].min() < -179.9 < 179.9 < plots["lon"].max()
    posterior = ppdist.fit(ppdist.Model("height ~ 1", knots=9), plots, crs=4326, client=client, **QUICK)
    assert "--bounds and --resolution" in command("map", posterior.store, "--out", tmp_path / "map.tif", code=2)
    options = "--bounds", "179.95,61.29,-179.95,61.33", "--resolution", 0.01, "--draws", 400
    command("map", posterior.store, *options, "--out", tmp_path / "map.tif")
    sites = pd.DataFrame({"lon": [179.955, -179.955], "lat": 61.315})
    globe = write_raster(
        tmp_path / "land.tif",
        np.ones((2, 7200), "uint8"),
        transform=Affine(0.05, 0, -180, 0, -0.05, 61.35),
        crs="EPSG:4326",
    )
    cut = ppdist.predict_raster(posterior, globe, bounds=(179.9, 61, -179.85, 62), draws=2, client=client)
    assert cut.attrs["mapped_pixels"] == 10 and cut["x"][[0, -1]].to_numpy() == pytest.approx([179.925, 180.125])
    with rasterio.open(tmp_path / "map.tif") as found:
        assert found.shape == (4, 10)
        np.testing.assert_allclose(
            found.read(1)[1, [0, -1]], ppdist.predict(posterior, sites, draws=400)["mean"], atol=0.03
        )


def test_a_job_takes_what_its_plots_lack_from_its_maps_rasters_and_writes_totals(rasters, tmp_path):
    PLOTS.drop(columns="soil").to_parquet(tmp_path / "plots.parquet")
    (tmp_path / "job.toml").write_text(f"""
        model = {{ formula = "height ~ elev + C(soil)", knots = 4 }}
        map = {{ rasters = '{rasters[0].parent}', resolution = 200, draws = 20, exceed = [20], out = "map.zarr" }}
        totals = {{ draws = 20, out = "totals.csv" }}
        [fit]
        plots = "plots.parquet"
        crs = "{CRS}"
        method = "laplace"
        draws = 10
        confidential = true
        out = "fit.zarr"
    """)
    assert f"{len(PLOTS)} plots" in command("run", tmp_path / "job.toml")
    assert 15 < pd.read_csv(tmp_path / "totals.csv").at[0, "mean"] < 25
    assert not (tmp_path / "fit.zarr" / "constant_data").exists()
    assert "keeps no plots" in command("validate", tmp_path / "fit.zarr", code=2)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("height ~ I(open('SPRUNG', 'w'))", "cannot use"),
        ("height ~ {__import__('pathlib').Path('SPRUNG').touch()}", "cannot use|cannot be read"),
        ("height ~ poly(elev, degree=open('SPRUNG', 'w'))", "cannot use"),
        ("height ~ " + "*".join(f"a{n}" for n in range(40)), "multiplies out"),
        ("height ~ (" + "+".join(f"a{n}" for n in range(30)) + ")**9", "multiplies out"),
        ("height ~ (a + b)**1000000000", "multiplies out"),
        ("height ~ bs(elev, df=1000000000)", "at most 100"),
        ("height ~ " + "elev + " * 5000 + "1", "limit is 30,000"),
    ],
    ids=range(8),
)
def test_a_stores_formula_neither_runs_nor_hangs(posterior, tmp_path, formula, cause):
    root = shutil.copytree(posterior.store, tmp_path / "fit.zarr") / "zarr.json"
    content = json.loads(root.read_text())
    content["attributes"]["model"]["outcomes"][0]["formula"] = formula.replace("SPRUNG", str(tmp_path / "sprung"))
    root.write_text(json.dumps(content))
    with pytest.raises(ppdist.InputError, match=cause):
        ppdist.open_posterior(root.parent)
    assert not (tmp_path / "sprung").exists()


def test_other_sizes_are_refused_before_they_are_allocated(posterior, tmp_path):
    root = shutil.copytree(posterior.store, tmp_path / "fit.zarr") / "zarr.json"
    content = json.loads(root.read_text())
    content["consolidated_metadata"]["metadata"]["latent/knot_values"]["shape"][1] = 10**10
    root.write_text(json.dumps(content))
    with pytest.raises(ppdist.InputError, match="claims to hold more than the limit"):
        ppdist.open_posterior(root.parent)
    with pytest.raises(ppdist.InputError, match="GiB, and the limit is 8"):
        ppdist.fit(MODEL, PLOTS, chains=1000, draws=100_000)
    with pytest.raises(ppdist.InputError, match="more than 1,000 coefficients"):
        ppdist.fit(ppdist.Model("height ~ C(elev):C(x)"), PLOTS)


def test_results_may_lie_beside_the_rasters(posterior, rasters, tmp_path):
    folder = shutil.copytree(rasters[0].parent, tmp_path / "all")
    fit = shutil.copytree(posterior.store, folder / "fit.zarr")
    first, again = (
        command("map", fit, folder, "--resolution", 500, "--draws", 2, "--out", folder / "map.tif") for _ in "12"
    )
    assert "Warning" not in first + again and "already exists and holds this map" in again
