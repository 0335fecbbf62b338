"""Classes in rasters are never taken for quantities."""

import numpy as np
import pytest
import xarray as xr
from affine import Affine

import ppdist
from ppdist.errors import InputWarning
from tests.making import CRS, NORTH, WEST, make_plots, write_raster

pytestmark = pytest.mark.filterwarnings("ignore::ppdist.errors.FitWarning")
CODES = np.tile(np.array([10, 30, 20], "uint8"), (60, 20))  # stripes of 100 m
NAMES = {10: "forest", 20: "grass", 30: "water"}
EFFECTS = {10: 0.0, 20: 30.0, 30: 5.0}


def cover(**attributes):
    axes = {"y": NORTH - 50 - 100.0 * np.arange(60), "x": WEST + 50 + 100.0 * np.arange(60)}
    return xr.DataArray(CODES, axes, name="cover", attrs={"crs": CRS, **attributes})


NAMED = cover(flag_values=list(NAMES), flag_meanings=" ".join(NAMES.values()))


@pytest.fixture
def plots():
    plots = make_plots(60)
    codes = CODES[0, ((plots["x"] - WEST) // 100).astype(int)]
    return plots.assign(cover=codes, height=plots["height"] + [EFFECTS[code] for code in codes])


def fitted(formula, plots, client, **options):
    model = ppdist.Model(formula, process="none")
    return ppdist.fit(model, plots, crs=CRS, method="laplace", draws=100, client=client, **options)


def assert_stripes(mapped, plots):
    expected = plots.groupby("cover")["height"].mean()[CODES[0, :3]]
    np.testing.assert_allclose(mapped["mean"][0, :3], expected, atol=1)


def test_a_raster_that_names_its_codes_gives_a_category(plots, client):
    with pytest.warns(InputWarning, match=r"names its codes as classes.*C\(cover\)"):
        fit = fitted("height ~ cover", plots.drop(columns="cover"), client, rasters=NAMED)
    assert_stripes(ppdist.predict_raster(fit, NAMED, client=client), plots)


def test_codes_that_were_fitted_as_a_quantity_get_a_warning(plots, client):
    with pytest.warns(InputWarning, match="was fitted as a quantity"):
        ppdist.predict_raster(fitted("height ~ cover", plots, client), NAMED, draws=10, client=client)


def test_words_at_the_plots_find_their_codes_by_the_names_in_the_raster(plots, client):
    fit = fitted("height ~ cover", plots.assign(cover=plots["cover"].map(NAMES)), client)
    assert_stripes(ppdist.predict_raster(fit, NAMED, client=client), plots)
    with pytest.raises(ppdist.InputError, match="has no names for its codes"):
        ppdist.predict_raster(fit, cover(), client=client)


@pytest.mark.parametrize("term", ["I(cover == 20)", "I(cover != 20)"])
def test_a_class_in_a_comparison_is_not_interpolated(plots, client, tmp_path, term):
    fit = fitted(f"height ~ {term}", plots, client)
    codes = write_raster(
        tmp_path / "cover.tif", CODES.astype("float32"), transform=Affine(100, 0, WEST, 0, -100, NORTH)
    )
    mapped = ppdist.predict_raster(fit, codes, resolution=50, draws=100, client=client)["mean"].to_numpy()
    np.testing.assert_array_equal(mapped > 35, np.kron(CODES == 20, np.ones((2, 2), bool)))
