"""The areas and names of zones that are polygons."""

import struct

import geopandas
import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapely
from affine import Affine
from shapely import GeometryCollection, MultiPolygon, Polygon, box

from ppdist import InputError, InputWarning
from ppdist.io.rasters.grid import Grid
from ppdist.io.vectors.polygons import Polygons
from ppdist.io.zones.masks import PolygonBand
from ppdist.io.zones.shares import polygon_zones

CRS = pyproj.CRS(32633)
GRID = Grid(transform=Affine(1, 0, 0, 0, -1, 30), height=30, width=30, crs=CRS)
WINDOW = slice(0, 30), slice(0, 30)
SQUARE = box(0, 0, 10, 10)


def holed(shell, *holes):
    return Polygon(shell.exterior, [hole.exterior for hole in holes])


def zones_of(source, by=None):
    """The zones' names, and their areas as the totals count them."""
    zones, names = polygon_zones(Polygons.of(source, "The zones"), by, GRID)
    keys, _, shares = zones.crop(WINDOW).shares(WINDOW)
    return names.to_dict("list"), np.bincount(keys, shares).round(6).tolist()


def squares(**columns):
    """Make a row of separate squares of area 4, one for each value of the columns."""
    count = len(next(iter(columns.values())))
    return geopandas.GeoDataFrame(columns, geometry=[box(3 * k, 0, 3 * k + 2, 2) for k in range(count)], crs=CRS)


def assert_area(shape, area):
    """Assert that a shape has this area both as a zone and as a mask."""
    assert zones_of(shape)[1] == [area]
    assert PolygonBand.of(Polygons.of(shape, "The mask"), GRID).shape.area == pytest.approx(area)


@pytest.mark.parametrize(
    ("shape", "area"),
    [
        (MultiPolygon([SQUARE, box(5, 5, 15, 15)]), 175),
        (MultiPolygon([SQUARE, SQUARE]), 100),
        (MultiPolygon([SQUARE, box(10, 0, 20, 10)]), 200),
        (MultiPolygon([holed(SQUARE, box(2, 2, 8, 8)), box(4, 4, 6, 6)]), 68),
        (Polygon([(0, 0), (10, 10), (10, 0), (0, 10)]), 50),
        (Polygon([(0, 0), (10, 0), (20, 0), (10, 0), (10, 10), (0, 10)]), 100),
        (GeometryCollection([SQUARE, box(2, 2, 7, 7), shapely.Point(20, 20)]), 100),
        (
            GeometryCollection([GeometryCollection([GeometryCollection([MultiPolygon([SQUARE])])]), box(20, 0, 21, 1)]),
            101,
        ),
    ],
)
def test_an_area_with_one_reading_is_right_without_a_warning(shape, area):
    assert_area(shape, area)


@pytest.mark.parametrize(
    ("shape", "area", "cause"),
    [
        (MultiPolygon([SQUARE, box(2, 2, 7, 7)]), 100, "parts lies inside another"),
        (holed(SQUARE, box(20, 0, 22, 2)), 104, "holes is not inside its outline"),
        (holed(box(2, 2, 4, 4), SQUARE), 96, "holes is not inside its outline"),
        (holed(SQUARE, box(2, 2, 8, 8), box(4, 4, 6, 6)), 68, "counts as an island"),
        (holed(SQUARE, box(8, 2, 14, 4)), 96, "rings cross"),
        (holed(SQUARE, box(1, 1, 5, 5), box(3, 3, 7, 7)), 72, "rings cross"),
        (Polygon([(0, 0), (10, 0), (10, 8), (4, 8), (4, 4), (8, 4), (8, 10), (0, 10)]), 96, "rings cross"),
    ],
)
def test_an_area_with_two_readings_gets_a_warning(shape, area, cause):
    with pytest.warns(InputWarning, match=f"row 1: the polygon is invalid, because .*{cause}"):
        assert_area(shape, area)


def test_overlapping_holes_across_the_antimeridian():
    shell = Polygon([(175, 0), (-175, 0), (-175, 10), (175, 10)])
    shapes = geopandas.GeoSeries([holed(shell, box(176, 1, 178, 3), box(177, 2, 179, 4))], crs=4326)
    with pytest.warns(InputWarning, match="rings cross"):
        assert Polygons.of(shapes, "The zones").shapes[0].area == pytest.approx(93)


def test_a_curve_is_followed(tmp_path):
    ring = struct.pack("<BII10d", 1, 8, 5, 20, 10, 10, 20, 0, 10, 10, 0, 20, 10)  # a CircularString
    circle = np.array([struct.pack("<BII", 1, 10, 1) + ring], dtype=object)  # in a CurvePolygon
    pyogrio.raw.write(tmp_path / "a.gpkg", circle, [], [], geometry_type="Unknown", crs="EPSG:32633")
    assert zones_of(tmp_path / "a.gpkg")[1] == [pytest.approx(100 * np.pi, rel=1e-3)]


def test_what_has_no_area_is_named():
    with pytest.raises(InputError, match="row 1: a vertex is not a finite number"):
        zones_of(Polygon([(0, 0), (np.inf, 0), (0, 1)]))
    with pytest.raises(InputError, match="holds no polygon, only 'LineString'"):
        zones_of(SQUARE.boundary)


def test_words_for_missing_values_are_names(tmp_path):
    names = ["NA", "None", "null", "N/A"]
    squares(iso=[*names, None]).to_file(tmp_path / "a.gpkg")
    with pytest.warns(InputWarning, match="row 5: 'iso' is empty"):
        assert zones_of(tmp_path / "a.gpkg", "iso") == ({"iso": names}, [4] * 4)


def test_names_that_are_spelt_alike():
    assert zones_of(squares(name=["Å s", "A\u030a\xa0s"]), "name") == ({"name": ["Å s"]}, [8])
    with pytest.warns(InputWarning, match="row 2: in 'name', 'north' and 'North' .* two zones"):
        assert zones_of(squares(name=["North", "North", "north"]), "name")[1] == [8, 4]


def test_zones_are_known_by_their_keys(tmp_path):
    squares(stand=[2, 3, 5]).to_file(tmp_path / "key.gpkg", FID="stand")
    squares(name=["a", "b"]).to_file(tmp_path / "plain.gpkg")
    assert zones_of(tmp_path / "key.gpkg")[0] == zones_of(tmp_path / "key.gpkg", "stand")[0] == {"stand": [2, 3, 5]}
    assert zones_of(tmp_path / "plain.gpkg")[0] == {"name": ["a", "b"]}
    assert zones_of(tmp_path / "plain.gpkg", "fid")[0] == {"fid": [1, 2]}
    assert zones_of(squares(name=["b", "a", "b"]).dissolve("name")) == ({"name": ["a", "b"]}, [4, 8])


def test_zones_keep_their_numbers_when_a_feature_is_left_out():
    with pytest.warns(InputWarning, match="1 of 3 features"):
        assert zones_of(geopandas.GeoSeries([SQUARE, None, SQUARE], crs=CRS))[0] == {"zone": [1, 3]}
