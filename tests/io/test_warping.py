"""Rasters on other grids, true areas, and the shares of pixels in polygons."""

import geopandas
import numpy as np
import pyproj
import pytest
import rioxarray
import shapely
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st

import ppdist
from ppdist.axes.space import convert, parse_crs
from ppdist.io.rasters.grid import Grid, Tiling
from ppdist.io.vectors.polygons import Polygons
from ppdist.io.zones.shares import PolygonZones
from tests.making import CRS, NORTH, TRANSFORM, WEST, open_stack, write_raster

GRID = Grid(TRANSFORM, 12, 15, parse_crs(CRS))
LON, LAT = convert(np.array([[WEST], [NORTH]]), GRID.crs, parse_crs(4326))[:, 0]
SOURCES = {
    "shifted": Grid(Affine(20, 0, WEST - 107, 0, -20, NORTH + 93), 30, 30, GRID.crs),
    "coarse": Grid(Affine(90, 0, WEST - 200, 0, -90, NORTH + 200), 8, 8, GRID.crs),
    "fine and south-up": Grid(Affine(5, 0, WEST - 20, 0, 5, NORTH - 300), 70, 70, GRID.crs),
    "rotated": Grid(Affine(16, 12, WEST - 400, 12, -16, NORTH - 100), 50, 50, GRID.crs),
    "degrees": Grid(Affine(5e-4, 0, LON - 0.002, 0, -3e-4, LAT + 0.001), 20, 30, parse_crs(4326)),
}


def plane(grid):
    """The values, at a grid's pixels, of a function that is linear in the map's coordinates."""
    x, y = convert(grid.centres(*np.indices((grid.height, grid.width)).reshape(2, -1)), grid.crs, GRID.crs)
    return (x - WEST + 2 * (NORTH - y)).reshape(grid.height, grid.width)


def warped(tmp_path, source, values, name, tile=100, opened=str, **options):
    """Write `values` as a raster on the `source` grid, and read it on `GRID` in tiles, as the covariate `name`."""
    path = write_raster(tmp_path / "other.tif", values, transform=source.transform, crs=source.crs, **options)
    stack = open_stack({"a": write_raster(tmp_path / "a.tif", plane(GRID)), name: opened(path)}, ["a", name])
    out = np.full((GRID.height, GRID.width), np.nan)
    for window in Tiling(*out.shape, tile):
        layers = stack.crop(window).read(window)
        if layers is not None:
            out[window] = layers[name]
    return out


@pytest.mark.parametrize("name", SOURCES)
def test_a_plane_stays_that_plane_whatever_the_tiles(tmp_path, name):
    whole = warped(tmp_path, SOURCES[name], plane(SOURCES[name]), "b")
    np.testing.assert_allclose(whole, plane(GRID), atol=0.01)
    np.testing.assert_array_equal(warped(tmp_path, SOURCES[name], plane(SOURCES[name]), "b", 4), whole)
    array = warped(tmp_path, SOURCES[name], plane(SOURCES[name]), "b", 4, rioxarray.open_rasterio)
    np.testing.assert_allclose(array, whole, atol=1e-4)


@pytest.mark.parametrize("name", SOURCES)
def test_a_category_takes_the_pixel_under_its_centre(tmp_path, name):
    source = SOURCES[name]
    codes = 10 * np.random.default_rng(0).integers(0, 4, (source.height, source.width), dtype="uint8")
    x, y = convert(GRID.centres(*np.indices((12, 15)).reshape(2, -1)), GRID.crs, source.crs)
    t = ~source.transform
    under = codes[(t.d * x + t.e * y + t.f + 1e-7).astype(int), (t.a * x + t.b * y + t.c + 1e-7).astype(int)]
    resampled = warped(tmp_path, source, codes, "soil", nodata=0)
    np.testing.assert_array_equal(resampled.ravel(), np.where(under, under, np.nan))


def test_finer_pixels_are_averaged_without_their_nodata(tmp_path):
    values = np.random.default_rng(0).integers(1, 100, (30, 45))
    values[::3, ::3] = 0
    finer = Grid(TRANSFORM @ Affine.scale(1 / 3), 30, 45, GRID.crs)
    means = warped(tmp_path, finer, values.astype("uint8"), "b", nodata=0)
    np.testing.assert_allclose(means[:10], values.reshape(10, 3, 15, 3).sum(axis=(1, 3)) / 8)
    assert np.isnan(means[10:]).all()


def test_a_raster_elsewhere_is_refused(tmp_path):
    with pytest.raises(ppdist.InputError, match="other.tif covers no part of the map"):
        warped(tmp_path, Grid(TRANSFORM, 3, 3, parse_crs(32634)), np.ones((3, 3)), "b")


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        (4326, Affine(0.5, 0, 179.8, 0, -0.25, 65)),
        (3857, Affine(100, 0, 1e6, 0, -100, 9e6)),
        (2264, Affine(80, 60, 2e6, 60, -80, 7e5)),  # in feet
    ],
)
def test_areas_are_geodesic(crs, transform):
    grid = Grid(transform, 1, 1, parse_crs(crs))
    steps = np.linspace(-0.5, 0.5, 50)
    rim = np.hstack(
        [[0 * steps - 0.5, steps], [steps, 0 * steps + 0.5], [0 * steps + 0.5, -steps], [-steps, 0 * steps - 0.5]]
    )
    area, _ = pyproj.Geod(ellps="WGS84").polygon_area_perimeter(*convert(grid.centres(*rim), grid.crs, parse_crs(4326)))
    assert grid.areas(np.zeros(1), np.zeros(1))[0] == pytest.approx(abs(area), rel=2e-5)


@given(st.lists(st.tuples(*[st.integers(-8, 48).map(lambda n: n / 4)] * 2), min_size=3, max_size=7), st.integers(3, 10))
def test_shares_are_the_overlaps_whatever_the_tiles(corners, tile):
    shape = shapely.make_valid(shapely.Polygon(corners), method="structure", keep_collapsed=False)
    rows, columns = np.indices((10, 10))
    coverage = np.zeros((10, 10))
    for window in Tiling(10, 10, tile):
        _, pixels, shares = PolygonZones(np.array([shape]), np.arange(1)).crop(window).shares(window)
        coverage[window][np.unravel_index(pixels, coverage[window].shape)] = shares
    cells = shapely.box(columns, rows, columns + 1, rows + 1)
    np.testing.assert_allclose(coverage, shapely.area(shapely.intersection(shape, cells)), atol=1e-8)


@pytest.mark.parametrize(("west", "width"), [(170, 20), (-190, 20), (-180, 360), (0, 360)])
@pytest.mark.parametrize(("crs", "split"), [(4326, True), (4326, False), (3460, True)])
def test_polygons_across_the_antimeridian(west, width, crs, split):
    halves = shapely.MultiPolygon([shapely.box(178, -18, 180, -16), shapely.box(-180, -18, -179, -16)])
    shape = halves.segmentize(0.05) if split else shapely.box(178, -18, -179, -16)
    polygons = Polygons.of(geopandas.GeoSeries([shape], crs=4326).to_crs(crs), "Fiji")
    (placed,) = polygons.placed(Grid(Affine(1, 0, west, 0, -1, 0), 30, width, parse_crs(4326)))
    assert shapely.intersection(placed, shapely.box(0, 16, width, 18)).area == pytest.approx(6, abs=1e-3)
