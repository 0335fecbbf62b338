"""Undeclared codes for missing values are treated alike in tables and rasters, and --nodata settles any doubt."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ppdist
from ppdist.errors import InputWarning
from ppdist.io.missing.nodata import parse_nodata
from ppdist.io.missing.sentinels import Screen
from ppdist.io.rasters.catalogue import Catalogue
from ppdist.io.rasters.grid import Tiling
from ppdist.io.rasters.readers.gdal import OpenFiles
from ppdist.io.rasters.screened_layers import ScreenedLayer
from ppdist.io.tables.sources import read_table
from ppdist.prepare.plots.preparation import prepare
from tests.making import CRS, NORTH, SHAPE, WEST, command, make_layers, make_plots, write_raster

CODES = [-9999, -999, -32768, 9999, 32767, 65535, 1e20, 3.4028234e38, 9.96921e36]
BOX = (WEST + 2000, NORTH - 2400, WEST + 2400, NORTH - 2000)  # rows and columns 100 to 119


def prepared(plots, rasters=None, nodata=None, formula="height ~ elev"):
    return prepare(ppdist.Model(formula, knots=5), read_table(plots, "plots", crs=CRS), rasters, nodata=nodata)


def with_warnings(action):
    """Run an action, and return its result and the joined texts of its input warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = action()
    return result, " ".join(str(warning.message) for warning in caught if warning.category is InputWarning)


@pytest.mark.parametrize("column", ["elev", "height"])
@pytest.mark.parametrize("code", CODES)
def test_a_sentinel_in_a_table_is_missing_unless_the_user_says_otherwise(plots, column, code):
    plots.loc[[3, 50], column] = code
    data, messages = with_warnings(lambda: prepared(plots))
    assert data.dropped == 2
    assert f"`nodata={{{column!r}: {code:.10g}}}`" in messages
    data, messages = with_warnings(lambda: prepared(plots, nodata=code))
    assert data.dropped == 2
    assert "nodata=" not in messages
    if abs(code) < 1e5:
        assert with_warnings(lambda: prepared(plots, nodata={column: "none"}))[0].dropped == 0


def test_a_code_that_other_values_come_near_is_data_and_a_doubtful_one_is_kept_with_a_warning(plots):
    deep = plots.assign(elev=-2 * plots["elev"])
    deep.loc[3, "elev"] = -999
    assert prepared(deep).dropped == 0
    plots["elev"] /= 10
    plots.loc[3, "elev"] = 255
    with pytest.warns(InputWarning, match="'elev' is 255.*used as it stands.*`nodata={'elev': 255}`"):
        assert prepared(plots).dropped == 0


@pytest.mark.parametrize(("dtype", "code", "scale"), [("uint16", 65535, 1), ("int16", 32767, 0.1), ("f4", 1e20, 1)])
def test_a_sentinel_in_a_raster_is_missing_at_plots_and_in_maps_and_totals(
    posterior, client, tmp_path, dtype, code, scale
):
    stored = np.full(SHAPE, 500 / scale, dtype) + (np.arange(SHAPE[1]) // 3).astype(dtype)
    stored[100:110] = code
    elev = write_raster(tmp_path / "elev.tif", stored, scales=[scale])
    rasters = [elev, write_raster(tmp_path / "soil.tif", make_layers()["soil"])]
    plots = make_plots().query("y > @NORTH - 20 * @SHAPE[0]")
    on_gap = ((NORTH - plots["y"]) // 20).between(100, 109).sum()
    data, messages = with_warnings(lambda: prepared(plots, elev))
    assert data.dropped == on_gap > 0
    assert f"`nodata={{'elev': {code:.10g}}}`" in messages
    options = {"bounds": BOX, "draws": 10, "client": client}
    mapped, messages = with_warnings(lambda: ppdist.predict_raster(posterior, rasters, **options))
    assert mapped.attrs["mapped_pixels"] == 200
    assert f"`nodata={{'elev': {code:.10g}}}`" in messages
    totals, messages = with_warnings(lambda: ppdist.predict_totals(posterior, rasters, **options))
    assert totals.at[0, "mapped_share"] == 0.5
    assert f"`nodata={{'elev': {code:.10g}}}`" in messages
    assert ppdist.predict_raster(posterior, rasters, nodata=code, **options).attrs["mapped_pixels"] == 200


def test_a_sentinel_is_taken_out_before_a_raster_is_resampled(posterior, client, tmp_path):
    elev = np.full(SHAPE, 500, "int16")
    options = {"bounds": BOX, "resolution": 40, "draws": 10, "client": client}
    soil = write_raster(tmp_path / "soil.tif", np.ones(SHAPE, "uint8"))
    rasters = [write_raster(tmp_path / "elev.tif", elev), soil]
    whole = ppdist.predict_raster(posterior, rasters, **options)["mean"].values
    elev[::2, ::2] = -9999
    with pytest.warns(InputWarning, match="-9999"):
        gappy = ppdist.predict_raster(posterior, [write_raster(tmp_path / "elev.tif", elev), soil], **options)
    np.testing.assert_allclose(gappy["mean"], whole)


@given(side=st.integers(1, 9))
def test_a_pixel_is_judged_by_its_neighbours_whatever_the_tiles(tmp_path_factory, side):
    depth = np.full((9, 9), -20.0, "float32")
    depth[3, 3:5] = -990, -999  # the sea floor slopes through the code here
    depth[7, 7] = -999
    band = Catalogue.of(write_raster(tmp_path_factory.mktemp("sea") / "depth.tif", depth)).bands[0]
    layer = ScreenedLayer.of(band, Screen("depth"))
    screened = np.zeros((9, 9))
    with OpenFiles() as files:
        for window in Tiling(9, 9, side):
            screened[window] = layer.crop(window).read(window, files)
    assert np.argwhere(np.isnan(screened)).tolist() == [[7, 7]]


def test_what_a_fit_was_told_holds_for_its_predictions_and_a_job_file_takes_it(client, tmp_path):
    plots = make_plots(40)
    plots.loc[0, "elev"] = 0
    plots.to_csv(tmp_path / "plots.csv", index=False)
    elev = np.full(SHAPE, 500, "int16")
    elev[100:105] = 0
    elev[105:110] = 1
    write_raster(tmp_path / "elev.tif", elev)
    (tmp_path / "job.toml").write_text(
        "[model]\nformula = 'height ~ elev'\nknots = 5\n"
        f"[fit]\nplots = 'plots.csv'\ncrs = '{CRS}'\nmethod = 'laplace'\n"
        "nodata = {elev = 0}\nout = 'fit.zarr'\n"
        f"[map]\nrasters = ['elev.tif']\nbounds = {list(BOX)}\nnodata = 1\ndraws = 10\nout = 'map.zarr'\n"
    )
    assert "1 of 40" in command("run", tmp_path / "job.toml")
    assert pd.read_json(tmp_path / "map.zarr/zarr.json").at["mapped_pixels", "attributes"] == 200
    predicted, _ = with_warnings(lambda: ppdist.predict(tmp_path / "fit.zarr", plots[:3]))
    assert np.isnan(predicted["mean"].to_numpy()).tolist() == [True, False, False]


def test_the_forms_of_nodata():
    names = ["elev", "height", "x"]
    assert parse_nodata(["-1", "ELEV=0", "height=none"], names, ["x"]) == {"elev": [-1, 0], "height": None}
    assert parse_nodata({"x": [0, 1]}, names, ["x"]) == {"x": [0, 1]}
    for wrong, cause in {
        "elve=0": "'elve'.*elev",
        "elev=": "one finite number",
        "1,2": "several values",
        True: "True",
    }.items():
        with pytest.raises(ppdist.InputError, match=cause):
            parse_nodata(wrong, names)


def test_a_wild_response_is_named_with_its_row_but_a_long_tail_under_a_log_is_not(plots, tmp_path):
    plots.loc[16, "height"] = 2150.0
    plots.to_csv(tmp_path / "plots.csv", index=False)
    with pytest.warns(InputWarning, match="line 18.*'height' is 2150"):
        assert prepared(tmp_path / "plots.csv").dropped == 0
    plots["height"] = np.exp(np.random.default_rng(0).normal(0, 3, len(plots)))
    assert prepared(plots, formula="log(height) ~ elev").dropped == 0
