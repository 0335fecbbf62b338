"""From what a user names to a `Table`: its format, its coordinates and its CRS."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import shapely

from ppdist.axes.space import parse_crs, same_crs
from ppdist.errors import InputError, listing, warn
from ppdist.io.files.location import split_part
from ppdist.io.tables.choice import Rows, read_rows
from ppdist.io.tables.coordinate_columns import GEOGRAPHIC, PLANAR, chosen_pair, warn_of_rival_columns
from ppdist.io.tables.header import Pair, first_pair, folded
from ppdist.io.tables.table import Table
from ppdist.io.vectors.features import Features

_SUMMARY = re.compile(r"((grand_)?totals?|sum|summe|summa|suma|somme|gesamt|mean|average|mittel(wert)?|moyenne):?")


def coordinate_names(coords: str | Sequence[str] | None) -> Pair | None:
    if coords is None:
        return None
    names = [name.strip() for name in coords.split(",")] if isinstance(coords, str) else list(coords)
    if len(names) != 2 or names[0] == names[1] or not all(isinstance(name, str) for name in names):
        raise InputError(f"coords must name two different columns, east then north, such as x,y. It is {coords!r}.")
    if (folded(names[1]), folded(names[0])) in [*GEOGRAPHIC, *PLANAR[1:], ("east", "north")]:
        raise InputError(f"The coordinates are swapped: east comes first. Give them as {names[1]},{names[0]}.")
    return names[0], names[1]


def read_table(source: Any, role: str, coords: Any = None, crs: Any = None, *, usual: Pair | None = None) -> Table:
    """Read a file, a folder, a DataFrame or a GeoDataFrame as a table of plots, sites or knots, as `role` says.

    Without `coords`, the coordinates are its points, the `usual` columns, or columns that have common names.
    """
    named = coordinate_names(coords)
    stated = parse_crs(crs)
    pairs = [named] if named else [*([usual] if usual else []), *PLANAR, *GEOGRAPHIC]
    label, rows = _rows_of(source, role, pairs)
    features = rows.features
    frame = features.frame if features.counter is None else features.frame.drop(columns=features.counter)
    from_file = not isinstance(source, pd.DataFrame)
    table = Table(frame, label, rows.unit, stated, pairs[0], from_file, rows.delimiter, rows.has_nulls)
    geometries = features.geometries
    if geometries is None and first_pair(pairs, frame.columns) is None:
        geometries = _written_points(table)
    if geometries is not None and not shapely.is_missing(geometries).all():
        return _with_points(table, geometries, features.crs, pairs, named=named is not None)
    if features.geometries is not None and first_pair(pairs, frame.columns) is None:
        raise InputError(
            f"{label} has no readable point, and no columns {listing(pairs[0])} for the coordinates. Check its "
            "geometries, or name the columns with --coords or coords=."
        )
    found = chosen_pair(table, pairs)
    if found in GEOGRAPHIC and found not in (named, usual) and stated is None:
        warn(f"{label} has no CRS. Its {found[0]} and {found[1]} are taken as degrees of WGS 84, or EPSG:4326.")
        stated = parse_crs(4326)
    return _without_summaries(replace(table, coords=found, crs=stated))


def _rows_of(source: Any, role: str, pairs: Sequence[Pair]) -> tuple[str, Rows]:
    """What messages call the source, and its rows."""
    if isinstance(source, str | os.PathLike):
        location, part = split_part(source)
        rows = read_rows(location, part, pairs)
        if not len(rows.features.frame.index):
            raise InputError(f"{location.name} has no rows of data.")
        return location.name, rows
    label = f"The {role} table"
    if not isinstance(source, pd.DataFrame):
        raise InputError(f"{label} must be a path, a DataFrame or a GeoDataFrame, not a {type(source).__name__}.")
    if source.columns.nlevels > 1:
        raise InputError(f"{label} has column names of {source.columns.nlevels} levels. Give each column one name.")
    return label, Rows(Features.of(source), has_nulls=True)


def _written_points(table: Table) -> Any:
    """The geometries in a column of well-known text, such as "POINT (8.5 47.2)". None if there is no such column."""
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


def _without_summaries(table: Table) -> Table:
    """A spreadsheet's last rows may hold sums or means, those of the coordinates too."""
    last = table.frame[-4:].to_numpy(dtype=object)
    flags = np.zeros(len(table.frame), bool)
    for column in range(last.shape[1]):
        words = [isinstance(cell, str) and bool(_SUMMARY.fullmatch(folded(cell))) for cell in last[:, column]]
        count = int(np.cumprod(words[::-1]).sum())
        if count and not table.frame.iloc[:-count, column].isin(last[-count:, column]).any():
            flags[-count:] = True
    if not flags.any() or flags.all():
        return table
    warn(f"{table.where(flags)}: that row sums up the others, by its label. It is left out.")
    return table.rows(~flags)


def _with_points(table: Table, geometries: Any, own: pyproj.CRS | None, pairs: Sequence[Pair], *, named: bool) -> Table:
    """The table with its points as coordinates, unless the user has `named` columns. `own` is the points' CRS."""
    lone = (shapely.get_type_id(geometries) == shapely.GeometryType.MULTIPOINT) & (
        shapely.get_num_geometries(geometries) == 1
    )
    geometries = np.where(
        shapely.is_empty(geometries), None, np.where(lone, shapely.get_geometry(geometries, 0), geometries)
    )
    if (other := shapely.get_type_id(geometries) > 0).any():
        raise InputError(
            f"{table.where(other)}: the geometry is a {geometries[other][0].geom_type}. Only points can be used."
        )
    points = np.array([shapely.get_x(geometries), shapely.get_y(geometries)])
    if named and all(map(table.has, table.coords)):  # the user's columns count, as when the points are blurred
        spread = (np.nanmax(points, axis=1) - np.nanmin(points, axis=1)).max() or np.inf
        far = (np.abs(table.coordinates() - points) > 2 * spread).any(axis=0).mean() > 0.5
        if not far or (own is not None and table.crs is not None and not same_crs(own, table.crs)):
            return replace(table, crs=table.crs or own)
        warn(
            f"In {table.label}, the columns {listing(table.coords)} are far from its points, so the points are used. "
            "To use the columns, give their own crs."
        )
    if own is not None and table.crs is not None and not same_crs(own, table.crs):
        # GeoJSON that names no CRS is read as degrees, whatever it holds.
        if not (own.is_geographic and np.nanmax(np.abs(points), initial=0) > 360):
            raise InputError(
                f"{table.label} is in {own.name!r}, but crs= says {table.crs.name!r}. Leave that out: it says what "
                "the coordinates are in, and converts nothing."
            )
        own = None
    if not named:
        warn_of_rival_columns(replace(table, crs=own or table.crs), pairs, points)
    # A column that is named like a coordinate may be something else, such as the response.
    columns = zip(table.coords, points, strict=True)
    taken = any(table.has(name) and not np.array_equal(table.column(name), values) for name, values in columns)
    coords = ("geometry_x", "geometry_y") if taken else table.coords
    added = {name: values for name, values in zip(coords, points, strict=True) if taken or not table.has(name)}
    return replace(table, frame=table.frame.assign(**added), coords=coords, crs=own or table.crs)
