import shlex

import geopandas
import numpy as np
import pytest
import rasterio
import shapely
from affine import Affine

import ppdist
from ppdist.report.numbers import rounded_text
from tests.making import CRS, NORTH, SIDE, WEST, command, make_plots, write_raster
from tests.report.test_page import Page

GRID = Affine(200, 0, WEST, 0, -200, NORTH)
ASSURANCE = "the true total lies in its interval"


@pytest.fixture
def _survey(tmp_path, monkeypatch):
    """Plots, a raster and zones in the working folder. `biomass` is often 0, and else near 100."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    elev = rng.normal(size=(30, 30))
    write_raster("elev.tif", elev, transform=GRID)
    plots = make_plots(150)[["x", "y"]]
    own = elev[rasterio.transform.rowcol(GRID, plots["x"], plots["y"])]
    biomass = rng.gamma(8, 12, 150) * (own + rng.normal(size=150) > 0)
    plots.assign(height=20 + 3 * own + rng.normal(size=150), biomass=biomass).to_csv("my plots.csv", index=False)
    halves = [shapely.box(WEST + start, NORTH - SIDE, WEST + start + 3000, NORTH) for start in (0, 3000)]
    geopandas.GeoDataFrame({"name": ["$\\frac$ <i>", "east"]}, geometry=halves, crs=CRS).to_file("zones.gpkg")


def reported(formula, *options):
    model = "--formula", formula, "--process", "none", "--method", "laplace", "--draws", 100
    command("fit", "my plots.csv", *model, "--crs", CRS, "--raster", "elev.tif", "--out", "fit.zarr")
    command("map", "fit.zarr", "elev.tif", "--applicability", "--out", "map.tif")
    command("totals", "fit.zarr", "elev.tif", "--zones", "zones.gpkg", "--design", "--out", "totals.csv")
    shown = "--map", "map.tif", "--totals", "totals.csv", "--zones", "zones.gpkg"
    return command("report", "fit.zarr", *shown, "--folds", 3, *options, "--out", "report.html")


@pytest.mark.usefixtures("_survey")
def test_a_good_fit_passes_and_its_commands_make_the_same_page(tmp_path):
    assert "Every check passed." in reported("height ~ elev", "--units", "t/ha")
    page = Page(tmp_path / "report.html")
    assert ASSURANCE in page.text and "direct total (t)" in page.text and "chain" not in page.text
    assert "says little more than the average" not in page.text and "cannot be checked" not in page.text
    assert "$\\frac$ <i>" in page.text and "simple random sample" in page.text
    before = (tmp_path / "report.html").read_bytes()
    lines = [line for line in page.text.splitlines() if line.startswith("ppdist ")]
    assert [line.split()[1] for line in lines] == ["fit", "map", "totals", "report"]
    for line in lines:
        command(*shlex.split(line)[1:], "--overwrite")
    assert (tmp_path / "report.html").read_bytes() == before

    options = {"totals": "totals.csv", "units": "t per acre"}
    ppdist.write_report("fit.zarr", "report.html", **options)
    text = Page(tmp_path / "report.html").text
    assert "Do not use the totals.\nThe response is in t per acre, but was summed per ha. Use --per acre." in text


@pytest.mark.usefixtures("_survey")
def test_a_map_without_skill_and_totals_without_units_say_so(tmp_path):
    reported("height ~ I(elev**2)")
    top, _, rest = Page(tmp_path / "report.html").text.partition("The model rests on")
    assert "says little more than the average" in top and "cannot be checked without --units" in rest


@pytest.mark.usefixtures("_survey")
def test_a_biased_fit_says_so_first_and_gives_no_assurance(tmp_path):
    assert "Do not use the totals or the map." in reported("log1p(biomass) ~ elev")
    top, _, rest = Page(tmp_path / "report.html").text.partition("The model rests on")
    assert "Do not use the totals" in top and "so means and totals from it are too high" in top
    assert ASSURANCE not in rest and "no check below speaks against" not in top


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (8_412_345, 2.3e6, "8,400,000"),
        (273.54, 11.3, "274"),
        (0.4567, 0.012, "0.457"),
        (4321, 2e6, "4,300"),
        (0, 0, "0.00"),
    ],
)
def test_digits_follow_the_error(value, error, text):
    assert rounded_text(float(value), error) == text
