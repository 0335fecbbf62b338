"""Taking a table's coordinates from point geometries."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import shapely

from ppdist.axes.space import same_crs
from ppdist.core.jit import Array
from ppdist.errors import InputError, listing, warn
from ppdist.io.tables.coordinate_columns import warn_of_rival_columns
from ppdist.io.tables.header import Pair
from ppdist.io.tables.table import Table


def wkt_geometries(table: Table) -> Array | None:
    """Read the geometries in a column of well-known text, such as "POINT (8.5 47.2)", if the table has one."""
    name = next(filter(table.has, ("wkt", "geometry", "geom")), None)
    if name is None:
        return None
    table.require([name], "for the points")
    texts = table.labels(name)
    geometries = shapely.from_wkt(texts, on_invalid="ignore")
    unreadable = pd.notna(texts) & shapely.is_missing(geometries)
    if unreadable.any() and not shapely.is_missing(geometries).all():
        raise InputError(f"{table.where(unreadable)}: {name!r} is {texts[unreadable][0]!r}. Write it as POINT (x y).")
    return geometries


def with_points(
    table: Table, geometries: Array, points_crs: pyproj.CRS | None, pairs: Sequence[Pair], *, named: bool
) -> Table:
    """Give a table the coordinates of its points, unless the user has `named` columns for them.

    `table.crs` is the CRS that the user stated, if any. `pairs` are the names that columns of coordinates may have.
    """
    points = _point_coordinates(table, geometries)
    crs_differs = points_crs is not None and table.crs is not None and not same_crs(points_crs, table.crs)
    if named and all(map(table.has, table.coords)):
        # The user's columns count, as when the points of confidential plots have been displaced.
        if not _columns_are_far(table, points) or crs_differs:
            return replace(table, crs=table.crs or points_crs)
        warn(
            f"In {table.label}, the columns {listing(table.coords)} are far from its points, so the points are used. "
            "To use the columns, give their own CRS with `crs=`."
        )
    if crs_differs:
        assert points_crs is not None and table.crs is not None
        # GeoJSON that names no CRS is read as degrees, whatever it holds.
        if not (points_crs.is_geographic and np.nanmax(np.abs(points), initial=0) > 360):
            raise InputError(
                f"{table.label} is in {points_crs.name!r}, but `crs=` says {table.crs.name!r}. Leave that out: it says "
                "what the coordinates are in, and converts nothing."
            )
    else:
        table = replace(table, crs=points_crs or table.crs)
    if not named:
        warn_of_rival_columns(table, pairs, points)
    return _with_coordinate_columns(table, points)


def _point_coordinates(table: Table, geometries: Any) -> Array:
    """The (2, n) coordinates of points, with NaN for a missing or empty one. A MultiPoint may have just one point."""
    is_multipoint = shapely.get_type_id(geometries) == shapely.GeometryType.MULTIPOINT
    is_lone = is_multipoint & (shapely.get_num_geometries(geometries) == 1)
    points = np.where(is_lone, shapely.get_geometry(geometries, 0), geometries)
    points[shapely.is_empty(geometries)] = None
    is_other = shapely.get_type_id(points) > shapely.GeometryType.POINT
    if is_other.any():
        raise InputError(
            f"{table.where(is_other)}: the geometry is a {points[is_other][0].geom_type}. Only points can be used."
        )
    return np.array([shapely.get_x(points), shapely.get_y(points)])


def _columns_are_far(table: Table, points: Array) -> bool:
    """Whether most rows' coordinates differ from their point by more than twice the extent of all (2, n) points."""
    extent = (np.nanmax(points, axis=1) - np.nanmin(points, axis=1)).max() or np.inf
    is_far = (np.abs(table.coordinates() - points) > 2 * extent).any(axis=0)
    return bool(is_far.mean() > 0.5)


def _with_coordinate_columns(table: Table, points: Array) -> Table:
    """Add the (2, n) points as columns. One that has a coordinate's name stays, because it may be the response."""
    columns = dict(zip(table.coords, points, strict=True))
    if any(table.has(name) and not np.array_equal(table.column(name), values) for name, values in columns.items()):
        frame = table.frame.assign(geometry_x=points[0], geometry_y=points[1])
        return replace(table, frame=frame, coords=("geometry_x", "geometry_y"))
    added = {name: values for name, values in columns.items() if not table.has(name)}
    return replace(table, frame=table.frame.assign(**added))
