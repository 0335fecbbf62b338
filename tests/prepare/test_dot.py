"""What the dot in a formula stands for."""

import logging

import numpy as np
import pytest
import rioxarray
import xarray as xr

import ppdist
from ppdist.io.tables.sources import read_table
from ppdist.prepare.plots.dot_columns import with_dots_expanded
from tests.making import CRS, make_layers, make_survey, write_raster

PLOTS = make_survey(60)[["x", "y", "height", "elev", "area", "crew"]]


def expanded(formula, plots=PLOTS, rasters=None, **options):
    model = with_dots_expanded(ppdist.Model(formula, **options), read_table(plots, "plots", crs=CRS), rasters)
    return model.formula.partition("~ ")[2]


@pytest.mark.parametrize(
    ("right_side", "expected"),
    [
        (".", "elev + area + crew"),
        (". - area", "elev + crew"),
        (". - 1", "elev + area + crew - 1"),
        ("log(area) + .", "log(area) + elev + crew"),
        ("s(., k=5)", "s(elev, k=5) + s(area, k=5) + crew"),
        ("ridge(.) + gp(., k=9) - crew", "ridge(elev, area) + gp(elev, area, k=9)"),
        (". + (1 | crew)", "elev + area + (1 | crew)"),
        (". + I(0.5 * area)", "elev + crew + I(0.5 * area)"),
    ],
)
def test_it_stands_for_the_other_columns(right_side, expected):
    assert expanded(f"height ~ {right_side}") == expected


def test_a_column_with_a_role_is_left_out_and_an_odd_name_is_quoted():
    plots = PLOTS.rename(columns={"elev": "elev (m) + 1"})
    assert expanded("height ~ .", plots, weights="area") == "`elev (m) + 1` + crew"


def test_with_rasters_it_stands_for_their_bands_and_says_so(tmp_path, caplog):
    values = np.random.default_rng(0).normal(size=(4, *make_layers()["elev"].shape)).astype("float32")
    write_raster(tmp_path / "rain.tif", values[0])
    write_raster(tmp_path / "image.tif", values[1:])
    with caplog.at_level(logging.INFO, "ppdist"):
        assert expanded("height ~ . - image_band2", rasters=tmp_path) == "image_band1 + image_band3 + rain"
    assert "3 of the rasters' bands" in caplog.text


def test_with_a_dataset_it_stands_for_its_variables(tmp_path):
    values = np.random.default_rng(0).normal(size=make_layers()["elev"].shape).astype("float32")
    rain = rioxarray.open_rasterio(write_raster(tmp_path / "any.tif", values)).squeeze("band", drop=True)
    dataset = xr.Dataset({"rain": rain, "heat": (rain**2).assign_attrs(long_name="Mean temperature")})
    assert expanded("height ~ .", rasters=dataset) == "rain + heat"


@pytest.mark.parametrize(
    ("column", "warning", "is_taken"),
    [
        ({"plot_id": np.arange(60) % 7}, "'plot_id' looks like an ID", True),
        ({"serial": np.arange(60)[::-1] + 100}, "'serial' looks like an ID", True),
        ({"feet": PLOTS["height"] ** 2}, "'feet' looks like a copy of the response", True),
        ({"label": [f"p{number}" for number in range(60)]}, "leaves out 'label'", False),
        ({"same": 1}, "leaves out 'same'", False),
    ],
)
def test_a_doubtful_column_is_named(column, warning, is_taken):
    with pytest.warns(ppdist.InputWarning, match=warning):
        assert (next(iter(column)) in expanded("height ~ .", PLOTS.assign(**column))) == is_taken


@pytest.mark.parametrize(
    ("right_side", "cause"), [(". - aera", "takes 'aera' out.*'area'"), (". - elev - area - crew", "for nothing")]
)
def test_a_wrong_removal_is_refused(right_side, cause):
    with pytest.raises(ppdist.InputError, match=cause):
        expanded(f"height ~ {right_side}")
