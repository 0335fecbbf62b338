"""Reading what a user names as a `Table`, which settles its format, its coordinates and its CRS."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from ppdist.axes.space import parse_crs
from ppdist.errors import InputError, listing, warn
from ppdist.io.files.location import split_part
from ppdist.io.tables.choice import Rows, read_rows
from ppdist.io.tables.coordinate_columns import GEOGRAPHIC, PLANAR, chosen_pair
from ppdist.io.tables.header import Pair, first_pair, normalised_name
from ppdist.io.tables.points import with_points, wkt_geometries
from ppdist.io.tables.table import Table
from ppdist.io.vectors.features import Features

_SUMMARY = re.compile(r"((grand_)?totals?|sum|summe|summa|suma|somme|gesamt|mean|average|mittel(wert)?|moyenne):?")
_SUMMARY_ROWS = 4  # only this many last rows may be sums or means, so that such a word among the data is left alone


def coordinate_names(coords: str | Sequence[str] | None) -> Pair | None:
    """Check a user's `coords` argument, such as "x,y", and return its two names."""
    if coords is None:
        return None
    names = [name.strip() for name in coords.split(",")] if isinstance(coords, str) else list(coords)
    if len(names) != 2 or names[0] == names[1] or not all(isinstance(name, str) for name in names):
        raise InputError(f"`coords=` must name two different columns, east then north, such as x,y. It is {coords!r}.")
    if (normalised_name(names[1]), normalised_name(names[0])) in [*GEOGRAPHIC, *PLANAR[1:], ("east", "north")]:
        raise InputError(
            f"The coordinates are swapped: east comes first. Give `coords={(str(names[1]), str(names[0]))!r}`."
        )
    return names[0], names[1]


def read_table(source: Any, role: str, coords: Any = None, crs: Any = None, *, usual: Pair | None = None) -> Table:
    """Read a file, a folder, a DataFrame or a GeoDataFrame as a table of plots, sites or knots, as `role` says.

    Without `coords`, the coordinates are its points, the `usual` columns, or columns that have common names.
    """
    named = coordinate_names(coords)
    stated_crs = parse_crs(crs)
    preferred = [usual] if usual else []
    pairs = [named] if named else preferred + PLANAR + GEOGRAPHIC
    label, rows = _rows_of(source, role, pairs)
    features = rows.features
    frame = features.frame if features.counter is None else features.frame.drop(columns=features.counter)
    table = Table(
        frame,
        label,
        unit=rows.unit,
        crs=stated_crs,
        coords=pairs[0],
        from_file=not isinstance(source, pd.DataFrame),
        delimiter=rows.delimiter,
        has_nulls=rows.has_nulls,
    )
    geometries = features.geometries
    if geometries is None and first_pair(pairs, frame.columns) is None:
        geometries = wkt_geometries(table)
    if geometries is not None and not shapely.is_missing(geometries).all():
        return with_points(table, geometries, features.crs, pairs, named=named is not None)
    if features.geometries is not None and first_pair(pairs, frame.columns) is None:
        raise InputError(
            f"{label} has no readable point, and no columns {listing(pairs[0])} for the coordinates. Check its "
            "geometries, or name the columns with `coords=`."
        )
    chosen = chosen_pair(table, pairs)
    if chosen in GEOGRAPHIC and chosen not in (named, usual) and stated_crs is None:
        warn(f"{label} has no CRS. Its {chosen[0]} and {chosen[1]} are taken as degrees of WGS 84, or EPSG:4326.")
        stated_crs = parse_crs(4326)
    return _without_summaries(replace(table, coords=chosen, crs=stated_crs))


def _rows_of(source: Any, role: str, pairs: Sequence[Pair]) -> tuple[str, Rows]:
    """Return what messages call the source, and its rows."""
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


def _without_summaries(table: Table) -> Table:
    """Drop the last rows if they are labelled as sums or means, which a spreadsheet may take of the coordinates too."""
    last = table.frame[-_SUMMARY_ROWS:].to_numpy(dtype=object)
    is_summary = np.zeros(len(table.frame), bool)
    for column in range(last.shape[1]):
        is_label = [
            isinstance(cell, str) and bool(_SUMMARY.fullmatch(normalised_name(cell))) for cell in last[:, column]
        ]
        count = int(np.cumprod(is_label[::-1]).sum())  # the length of the run of labels that ends the column
        # A word that also occurs further up is a value of the column, and no label.
        if count and not table.frame.iloc[:-count, column].isin(last[-count:, column]).any():
            is_summary[-count:] = True
    if not is_summary.any() or is_summary.all():
        return table
    warn(f"{table.where(is_summary)}: that row sums up the others, by its label. It is left out.")
    return table.rows(~is_summary)
