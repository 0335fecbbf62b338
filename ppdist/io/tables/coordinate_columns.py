"""Choosing a table's coordinates, where several pairs of columns, or columns and point geometries, could be meant."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyproj

from ppdist.axes.space import Space, could_be_degrees
from ppdist.core.jit import Array
from ppdist.errors import warn
from ppdist.io.tables import numerals
from ppdist.io.tables.header import Pair, matches, normalised_name
from ppdist.io.tables.table import Table

PLANAR = [("x", "y"), ("easting", "northing")]
GEOGRAPHIC = [("lon", "lat"), ("long", "lat"), ("lng", "lat"), ("longitude", "latitude")]
# Candidates are compared on at most this many evenly spaced rows. It is a round number that keeps the check cheap.
_SAMPLE_ROWS = 500
# Copies of the same coordinates differ by less than this, in metres or map units: five decimals of a degree are 1.1 m.
_ROUNDING = 2.0
# Another datum, or the deliberate displacement of confidential plots, moves a place by less than this round distance.
_DISPLACEMENT_METRES = 5000.0
_DIFFERENT_PLACES = "they give different places"
_ADVICE = "To choose, name the columns with `coords=`."


def chosen_pair(table: Table, pairs: Sequence[Pair]) -> Pair:
    """Choose the first of the pairs of columns that the table has, unless its CRS shows that a later one is meant.

    If another pair could be meant and gives other places, a warning names both.
    """
    present = _present_pairs(table, pairs)
    if len(present) < 2:
        return next(iter(present or pairs))
    values = {pair: _sampled_values(table, pair) for pair in present}
    usable = [pair for pair in present if np.isfinite(values[pair]).all(axis=0).any()]
    if len(usable) < 2:
        return present[0]  # if it is the unreadable one, its error will name it
    first = usable[0]
    for other in usable[1:]:
        chosen, reason = _choose_between(table.crs, first, other, values)
        if reason:
            warn(
                f"{table.label} has both {_column_names(table, first)} and {_column_names(table, other)}, and "
                f"{reason}. {_column_names(table, chosen)} are used as the coordinates. {_ADVICE}"
            )
            return chosen
    return present[0]


def warn_of_rival_columns(table: Table, pairs: Sequence[Pair], points: Array) -> None:
    """Warn if columns that are named like coordinates, and could be those of the (2, n) points, give other places."""
    points = points[:, _sampled_rows(table)]
    for pair in _present_pairs(table, pairs):
        if _contradicts_points(table.crs, pair, _sampled_values(table, pair), points):
            warn(
                f"In {table.label}, the columns {_column_names(table, pair)} give other places than its points. The "
                "points are used. To use the columns, name them with `coords=`, and give their CRS."
            )
            return


def _contradicts_points(crs: pyproj.CRS | None, pair: Pair, values: Array, points: Array) -> bool:
    """Whether the (2, n) values of a pair of columns give other places than the (2, n) points, which are in `crs`."""
    space = Space(crs)
    if _is_geographic(pair) and not space.geographic:
        return crs is not None and _distance_to_degrees(crs, points, values) > _DISPLACEMENT_METRES
    distances = _distances(space, points, values)
    if not len(distances):
        return False
    # Columns far from the points are in another CRS, as is usual after a layer has been reprojected.
    is_same_crs = _is_geographic(pair) or np.median(distances) < _same_crs_radius(space, points)
    return bool(is_same_crs and distances.max() > max(_ROUNDING, _rounding_distance(space, values)))


def _choose_between(crs: pyproj.CRS | None, first: Pair, other: Pair, values: dict[Pair, Array]) -> tuple[Pair, str]:
    """Return the pair to use, and the reason to give in a warning, which is empty if the first is plainly right."""
    space = Space(crs)
    distances = _distances(space, values[first], values[other])
    least_tolerance = 0.0 if crs is None else _ROUNDING  # without a CRS, the unit may be the degree
    tolerance = max(least_tolerance, _rounding_distance(space, values[first], values[other]))
    if not len(distances) or distances.max() <= tolerance:
        return first, ""
    if space.geographic:
        return _choose_in_geographic_crs(first, other, values, np.median(distances))
    return _choose_in_planar_crs(crs, first, other, values, np.median(distances))


def _choose_in_geographic_crs(first: Pair, other: Pair, values: dict[Pair, Array], distance: float) -> tuple[Pair, str]:
    """Choose between two pairs whose places are a median `distance` apart, if the table's CRS is geographic."""
    if _is_geographic(first):
        return first, _DIFFERENT_PLACES if _is_geographic(other) else ""
    if not _are_degrees(values[other]):
        return first, ""
    if not _is_geographic(other) and _are_degrees(values[first]):
        return first, ""
    if distance < _DISPLACEMENT_METRES:
        return first, _DIFFERENT_PLACES
    return other, "its CRS is geographic"


def _choose_in_planar_crs(
    crs: pyproj.CRS | None, first: Pair, other: Pair, values: dict[Pair, Array], distance: float
) -> tuple[Pair, str]:
    """Choose between two pairs whose places are a median `distance` apart, if the table's CRS is planar or unknown."""
    first_in_degrees = _are_degrees(values[first])
    other_in_degrees = _are_degrees(values[other])
    if _is_geographic(first):
        if _is_geographic(other):
            return first, _DIFFERENT_PLACES
        if crs is not None and first_in_degrees:
            return other, "its CRS is projected"
        return first, ""
    if not _is_geographic(other):
        if crs is None or first_in_degrees == other_in_degrees:
            return first, "" if distance <= _ROUNDING else _DIFFERENT_PLACES
        if first_in_degrees:
            return other, "only the second are large enough for its CRS"
        return first, ""
    # The first pair has planar names, and the other has geographic ones.
    if crs is None:
        return first, "no CRS to tell which are meant" if first_in_degrees and other_in_degrees else ""
    if _distance_to_degrees(crs, values[first], values[other]) > _DISPLACEMENT_METRES:
        return first, f"in {crs.name} {_DIFFERENT_PLACES}"
    return first, ""


def _present_pairs(table: Table, pairs: Sequence[Pair]) -> list[Pair]:
    """The pairs that the table has, without those that mean the same columns as an earlier one."""
    by_columns: dict[tuple[object, ...], Pair] = {}
    for pair in pairs:
        if all(map(table.has, pair)):
            by_columns.setdefault(tuple(matches(name, table.frame.columns)[0] for name in pair), pair)
    return list(by_columns.values())


def _column_names(table: Table, pair: Pair) -> str:
    """The pair as the table spells it, such as "Lon,Lat"."""
    return ",".join(str(matches(name, table.frame.columns)[0]) for name in pair)


def _is_geographic(pair: Pair) -> bool:
    """Whether the pair's names are those of longitude and latitude, whatever its values are."""
    return (normalised_name(pair[0]), normalised_name(pair[1])) in GEOGRAPHIC


def _sampled_rows(table: Table) -> Array:
    return np.arange(0, len(table.frame), len(table.frame) // _SAMPLE_ROWS + 1)


def _sampled_values(table: Table, pair: Pair) -> Array:
    """Read a pair's (2, n) numbers in the sampled rows, with NaN for other cells and without warning or error."""
    sample = table.frame.iloc[_sampled_rows(table)]
    sample_table = replace(table, frame=sample.loc[:, ~sample.columns.duplicated()])
    values = np.array([[_number(cell) for cell in sample_table.column(name)] for name in pair])
    # Zeros and codes such as -9999 stand in for the places that a pair lacks.
    is_gap = (values[0] == values[1]) & (values[0] <= 0)
    return np.where(np.isfinite(values) & ~is_gap, values, np.nan)


def _number(cell: object) -> float:
    """Read a cell as a decimal number or as an angle in degrees. Anything else gives NaN."""
    if not isinstance(cell, str):
        return float(cell) if pd.api.types.is_number(cell) else np.nan  # type: ignore[arg-type]
    angle = numerals.degrees(cell.strip())
    if angle:
        return angle[0]
    try:
        # A lone mark is taken as the decimal one, which is all that a comparison of places needs.
        return float(numerals.parse(np.array([cell.strip()], dtype=object), lambda: ".,")[0])
    except ValueError:
        return np.nan


def _complete(values: Array) -> Array:
    """Keep the places, of (2, n) coordinates, for which both coordinates are known."""
    return values[:, np.isfinite(values).all(axis=0)]


def _are_degrees(values: Array) -> bool:
    """Whether the median size of (2, n) coordinates is small enough for longitudes and latitudes."""
    complete = _complete(values)
    return complete.size > 0 and could_be_degrees(np.median(np.abs(complete), axis=1, keepdims=True))


def _distances(space: Space, first: Array, second: Array) -> Array:
    """The distances between two sets of (2, n) coordinates, for the rows that are complete in both.

    They are in map units or, in a geographic CRS, in metres with degrees counted as at the equator.
    """
    differences = _complete(first - second)
    if not space.geographic:
        return np.hypot(*differences)
    differences[0] = (differences[0] + space.turn / 2) % space.turn - space.turn / 2
    return np.hypot(*differences) * space.metres


def _same_crs_radius(space: Space, points: Array) -> float:
    """How far from the points other coordinates may lie, and still be taken for ones in the same CRS."""
    extent = np.ptp(_complete(points), axis=1).max()
    return float(2 * extent * _distance_per_unit(space))


def _distance_per_unit(space: Space) -> float:
    """The factor from a difference of coordinates to the units of `_distances`."""
    return space.metres if space.geographic else 1.0


def _rounding_distance(space: Space, *readings: Array) -> float:
    """The distance that the rounding of coordinates to their last decimal can explain. Whole numbers explain none."""
    for decimals in range(7):
        if any(np.allclose(xy, xy.round(decimals), rtol=0, atol=1e-9, equal_nan=True) for xy in readings):
            return 10.0**-decimals * _distance_per_unit(space) if decimals else 0.0
    return 1e-6


def _distance_to_degrees(crs: pyproj.CRS, projected: Array, degrees: Array) -> float:
    """The median distance in metres between projected places and their longitudes and latitudes, or 0 if unknown."""
    if not crs.is_projected or not _are_degrees(degrees):
        return 0.0
    # A shift of datum is far smaller than what is sought here, so the projection alone will do.
    try:
        expected = np.array(pyproj.Proj(crs)(*degrees.tolist()))
    except pyproj.exceptions.ProjError:  # PROJ knows some projections only by name
        return 0.0
    known = np.isfinite(projected + degrees).all(axis=0)
    if not known.any():
        return 0.0
    east, north = (expected - projected)[:, known]
    return float(np.median(np.hypot(east, north)) * Space(crs).metres)
