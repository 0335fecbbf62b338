"""Tables in which several pairs of columns, or columns and points, could be the coordinates."""

from contextlib import nullcontext

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest

from ppdist import InputWarning
from ppdist.io.tables.sources import read_table

LOCAL_GRID = np.array([[0.0, 1, 2, 3], [3, 1, 0, 2]])
DEGREES = np.array([[15.123456], [61.234567]]) + LOCAL_GRID / 97
METRES = np.array(pyproj.Proj(32633)(*DEGREES))


def frame_of(**pairs):
    """Make a frame from (2, n) coordinates, where the keyword `lon_lat` gives the columns lon and lat."""
    columns = {name: axis for pair, xy in pairs.items() for name, axis in zip(pair.split("_"), xy, strict=True)}
    return pd.DataFrame(columns)


def warns_if(message):
    return pytest.warns(InputWarning, match=message) if message else nullcontext()


@pytest.mark.parametrize(
    ("pairs", "crs", "expected", "message"),
    [
        (
            {"x_y": LOCAL_GRID, "lon_lat": DEGREES},
            4326,
            DEGREES,
            "both x,y and lon,lat, .*geographic. lon,lat are used",
        ),
        ({"X_Y": METRES, "Lon_Lat": DEGREES}, 4326, DEGREES, "both X,Y and Lon,Lat"),
        ({"x_y": DEGREES, "lon_lat": DEGREES + 0.01}, 4326, DEGREES, "different places. x,y are used"),
        ({"x_y": DEGREES, "lon_lat": DEGREES.round(3)}, 4326, DEGREES, None),
        ({"x_y": DEGREES, "lon_lat": DEGREES * np.nan}, 4326, DEGREES, None),
        ({"x_y": DEGREES, "easting_northing": METRES}, 4326, DEGREES, None),
        ({"easting_northing": METRES, "lon_lat": DEGREES}, 4326, DEGREES, "lon,lat are used"),
        ({"x_y": METRES, "easting_northing": METRES, "lon_lat": DEGREES}, 4326, DEGREES, "lon,lat are used"),
        ({"x_y": METRES, "lon_lat": DEGREES}, 32633, METRES, None),
        ({"x_y": METRES, "lon_lat": DEGREES}, None, METRES, None),
        ({"x_y": METRES, "lon_lat": DEGREES}, 32632, METRES, "zone 32N they give different places"),
        ({"x_y": LOCAL_GRID, "lon_lat": DEGREES}, 32633, LOCAL_GRID, "both x,y and lon,lat"),
        ({"x_y": LOCAL_GRID, "lon_lat": DEGREES}, None, LOCAL_GRID, "both x,y and lon,lat, and no CRS"),
        ({"x_y": LOCAL_GRID, "easting_northing": METRES}, 32633, METRES, "easting,northing are used"),
        ({"x_y": METRES, "easting_northing": METRES.round()}, 32633, METRES, None),
        ({"x_y": METRES, "easting_northing": METRES + 300}, 32633, METRES, "different places"),
    ],
)
def test_competing_columns(tmp_path, pairs, crs, expected, message):
    frame_of(**pairs).to_csv(tmp_path / "a.csv", sep=";", decimal=",", index=False)
    with warns_if(message):
        np.testing.assert_allclose(read_table(tmp_path / "a.csv", "plots", crs=crs).coordinates(), expected)


def test_named_columns_are_not_questioned():
    table = read_table(frame_of(x_y=LOCAL_GRID, lon_lat=DEGREES), "plots", "x,y", 4326)
    np.testing.assert_array_equal(table.coordinates(), LOCAL_GRID)


def test_the_crs_of_sites_outweighs_the_names_that_the_plots_had():
    with warns_if("both lon,lat and x,y, and its CRS is projected"):
        table = read_table(frame_of(x_y=METRES, lon_lat=DEGREES), "sites", crs=32633, usual=("lon", "lat"))
    np.testing.assert_array_equal(table.coordinates(), METRES)


@pytest.mark.parametrize(
    ("pairs", "crs", "message"),
    [
        ({"x_y": METRES.round(), "lon_lat": DEGREES}, 32633, None),
        ({"x_y": METRES, "lon_lat": DEGREES.round(3)}, 4326, None),
        ({"x_y": LOCAL_GRID}, 32633, None),
        ({"x_y": METRES + 200}, 32633, "columns x,y give other places than its points"),
        ({"lon_lat": DEGREES[::-1]}, 4326, "columns lon,lat give other places"),
        ({"lon_lat": DEGREES + 1}, 32633, "columns lon,lat give other places"),
    ],
)
def test_points_count_and_columns_that_contradict_them_are_named(pairs, crs, message):
    points = DEGREES if crs == 4326 else METRES
    frame = geopandas.GeoDataFrame(frame_of(**pairs), geometry=geopandas.points_from_xy(*points), crs=crs)
    with warns_if(message):
        np.testing.assert_array_equal(read_table(frame, "plots").coordinates(), points)
