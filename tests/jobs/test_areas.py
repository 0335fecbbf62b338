"""The area behind a total, and the place of a site, are right on awkward grids."""

import re

import numpy as np
import pandas as pd
import pyproj
import pytest
from affine import Affine

import ppdist
from ppdist.axes.datums import warn_of_unknown_shift
from ppdist.axes.space import parse_crs
from ppdist.errors import InputWarning
from ppdist.io.rasters.grid import Grid
from tests.making import CRS, NORTH, SHAPE, WEST, make_plots, write_raster

pytestmark = pytest.mark.filterwarnings("ignore::ppdist.errors.FitWarning")
HECTARES = 1e-4 / 0.9996**2  # of a square metre of the grid, on the central meridian
BOX = (WEST + 2000, NORTH - 2600, WEST + 2600, NORTH - 2000)


def fitted(formula, plots, client):
    return ppdist.fit(ppdist.Model(formula, process="none"), plots, crs=CRS, method="laplace", client=client)


@pytest.fixture(scope="module")
def level(client):
    return fitted("height ~ 1", make_plots(30), client)


@pytest.mark.parametrize("resolution", [100, 75, 30])
def test_a_zone_raster_finer_than_the_map_divides_its_pixels_exactly(level, client, tmp_path, resolution):
    codes = np.random.default_rng(0).choice(np.array([1, 2, 3], "uint8"), SHAPE, p=[0.9, 0.09, 0.01])
    zones = write_raster(tmp_path / "zones.tif", codes)
    options = {"bounds": BOX, "resolution": resolution, "draws": 10, "client": client}
    expected = 400 * HECTARES * np.bincount(codes[100:130, 100:130].ravel())[1:]
    for tile in (512, 5):
        np.testing.assert_allclose(
            ppdist.predict_totals(level, zones=zones, tile=tile, **options)["area"], expected, 1e-5
        )


def test_a_finer_zone_raster_in_another_crs_keeps_its_thin_zones(level, client, tmp_path):
    stripes = np.tile(np.array([1] * 9 + [2], "uint8"), (300, 30))  # each 20 m wide
    west, north = pyproj.Transformer.from_crs(CRS, 3035, always_xy=True).transform(WEST, NORTH)
    zones = write_raster(tmp_path / "zones.tif", stripes, transform=Affine(20, 0, west, 0, -20, north), crs="EPSG:3035")
    box = (WEST + 1000, NORTH - 5000, WEST + 5000, NORTH - 1000)
    areas = ppdist.predict_totals(level, zones=zones, bounds=box, resolution=200, draws=10, client=client)["area"]
    np.testing.assert_allclose(areas, np.array([0.9, 0.1]) * 4000**2 * HECTARES, rtol=0.02)


def test_a_site_on_the_far_edge_of_a_raster_is_in_its_last_pixel(posterior, rasters):
    east = WEST + 20 * SHAPE[1]
    south = NORTH - 20 * SHAPE[0]
    sites = pd.DataFrame({"x": [east, east - 1e-3, east + 1], "y": [south, south + 1e-3, south]})
    with pytest.warns(InputWarning) as caught:
        means = ppdist.predict(posterior, sites, rasters=rasters)["mean"].to_numpy()
    assert "1 rows are outside it" in str(caught[0].message)
    assert means[0] == pytest.approx(means[1], abs=0.3) and np.isnan(means[2])


@pytest.mark.parametrize(
    ("crs", "transform", "shape"),
    [
        ("+proj=sinu +R=6371007.181", Affine(1e5, 0, -2.01e7, 0, -1e5, 1.01e7), (202, 402)),
        ("+proj=moll +R=6371007.181", Affine(1e5, 0, -1.81e7, 0, -1e5, 9.1e6), (182, 362)),
        ("EPSG:4326", Affine(1, 0, -180.5, 0, -1, 90.5), (181, 361)),  # whose first column is repeated as its last
    ],
)
def test_a_global_grid_has_the_area_of_the_earth_and_no_more(crs, transform, shape):
    grid = Grid(transform, *shape, parse_crs(crs))
    on_earth = np.broadcast_to(grid.on_earth((slice(0, shape[0]), slice(0, shape[1]))), shape)
    assert grid.areas(*np.nonzero(on_earth)).sum() == pytest.approx(4 * np.pi * 6371007.181**2, rel=0.005)


def test_the_bias_of_a_coarse_grid_is_measured_and_a_linear_model_has_none(client, tmp_path):
    rng = np.random.default_rng(0)
    plots = make_plots(100).assign(elev=rng.uniform(-2, 2, 100))
    plots["height"] = np.exp(plots["elev"] + rng.normal(0, 0.05, 100))
    elev = write_raster(tmp_path / "elev.tif", rng.uniform(-1.8, 1.8, SHAPE).astype("float32"))
    fit = fitted("log(height) ~ elev", plots, client)
    options = {"draws": 20, "client": client}
    fine = ppdist.predict_totals(fit, elev, **options).at[0, "total"]
    with pytest.warns(InputWarning, match="coarser than 'elev.tif'.*too low") as caught:
        coarse = ppdist.predict_totals(fit, elev, resolution=200, **options).at[0, "total"]
    assert int(re.search(r"(\d+)% too", str(caught[0].message))[1]) == pytest.approx(100 * (1 - coarse / fine), abs=5)
    ppdist.predict_totals(fitted("height ~ elev", plots, client), elev, resolution=200, **options)


def test_only_an_unknown_shift_of_datum_gets_a_warning():
    place = np.array([[15.0], [61.0]])
    wgs84 = parse_crs("EPSG:4326")
    with pytest.warns(InputWarning, match="These have different datums.*knows no shift"):
        warn_of_unknown_shift(place, wgs84, parse_crs("+proj=utm +zone=33 +ellps=bessel"), "These")
    known = [
        "EPSG:23033",
        "EPSG:25833",
        "+proj=sinu +R=6371007.181",
        "+proj=utm +zone=33 +ellps=intl +towgs84=-87,-98,-121",
    ]
    for crs in known:
        warn_of_unknown_shift(place, wgs84, parse_crs(crs), "These")


def test_plots_and_maps_are_both_told_of_an_unknown_shift(level, client, tmp_path):
    old = write_raster(
        tmp_path / "elev.tif", np.arange(300 * 300.0).reshape(300, 300), crs="+proj=utm +zone=33 +ellps=intl"
    )
    with pytest.warns(InputWarning, match="elev.tif and the plots have different datums"):
        ppdist.predict_raster(level, old, bounds=BOX, draws=10, client=client)
    inside = make_plots(30).query("y < @NORTH - 300")
    with pytest.warns(InputWarning, match="and elev.tif have different datums"):
        ppdist.fit(ppdist.Model("height ~ elev", process="none"), inside, crs=CRS, rasters=old, draws=10, client=client)
