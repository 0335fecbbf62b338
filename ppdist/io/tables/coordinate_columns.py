"""Which of a table's columns hold its coordinates, where several pairs or its points compete."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyproj

from ppdist.axes.space import Space, could_be_degrees
from ppdist.core.jit import Array
from ppdist.errors import warn
from ppdist.io.tables import numerals
from ppdist.io.tables.header import Pair, folded, matches
from ppdist.io.tables.table import Table

PLANAR = [("x", "y"), ("easting", "northing")]
GEOGRAPHIC = [("lon", "lat"), ("long", "lat"), ("lng", "lat"), ("longitude", "latitude")]
_SAMPLE = 500  # rows, evenly spaced, from which two pairs are compared
_ROUNDING = 2.0  # metres, or map units. Copies of the same coordinates differ by less, at five decimals of a degree.
_BLURRING = 5000.0  # metres. Another datum, or the blurring of confidential plots, moves a place by less.
_ADVICE = "To choose, name the columns with --coords or coords=."


def chosen_pair(table: Table, pairs: Sequence[Pair]) -> Pair:
    """The first of these pairs that the table has, unless its CRS shows that a later one is meant.

    If another pair could be meant and gives other places, a warning names both.
    """
    present = _present(table, pairs)
    if len(present) < 2:
        return next(iter(present or pairs))
    values = {pair: _values(table, pair) for pair in present}
    usable = [pair for pair in present if np.isfinite(values[pair]).all(axis=0).any()]
    if len(usable) < 2:
        return present[0]  # if it is the unreadable one, its error will name it
    first = usable[0]
    for other in usable[1:]:
        chosen, reason = _contest(table.crs, first, other, values)
        if reason:
            warn(
                f"{table.label} has both {_named(table, first)} and {_named(table, other)}, and {reason}. "
                f"{_named(table, chosen)} are used as the coordinates. {_ADVICE}"
            )
            return chosen
    return present[0]


def warn_of_rival_columns(table: Table, pairs: Sequence[Pair], points: Array) -> None:
    """Warn if columns that are named like coordinates, and could be those of the (2, n) points, give other places."""
    points = points[:, _sampled(table)]
    space = Space(table.crs)
    for pair in _present(table, pairs):
        values = _values(table, pair)
        if _is_geographic(pair) and not space.geographic:
            differs = table.crs is not None and _gap_to_degrees(table.crs, points, values) > _BLURRING
        else:
            gaps = _gaps(space, points, values)
            # Columns far from the points are in another CRS, as is usual after a layer has been reprojected.
            is_rival = len(gaps) > 0 and (_is_geographic(pair) or np.median(gaps) < _reach(space, points))
            differs = is_rival and gaps.max() > max(_ROUNDING, _rounding_of(space, values))
        if differs:
            warn(
                f"In {table.label}, the columns {_named(table, pair)} give other places than its points. The points "
                f"are used. To use the columns, name them with --coords or coords=, and give their CRS."
            )
            return


def _contest(crs: pyproj.CRS | None, first: Pair, other: Pair, values: dict[Pair, Array]) -> tuple[Pair, str]:
    """The pair to use, and the reason to say so. There is none if the first is plainly right."""
    space = Space(crs)
    own, rival = values[first], values[other]
    gaps = _gaps(space, own, rival)
    if not len(gaps) or gaps.max() <= max(_ROUNDING * (crs is not None), _rounding_of(space, own, rival)):
        return first, ""
    differ = "they give different places"
    if space.geographic:
        if _is_geographic(first):
            return first, differ if _is_geographic(other) else ""
        if not _are_degrees(rival) or (not _is_geographic(other) and _are_degrees(own)):
            return first, ""
        return (first, differ) if np.median(gaps) < _BLURRING else (other, "its CRS is geographic")
    if _is_geographic(first):
        if _is_geographic(other):
            return first, differ
        return (other, "its CRS is projected") if crs is not None and _are_degrees(own) else (first, "")
    if not _is_geographic(other):
        if crs is not None and _are_degrees(own) != _are_degrees(rival):
            return (other, "only the second are large enough for its CRS") if _are_degrees(own) else (first, "")
        return first, "" if np.median(gaps) <= _ROUNDING else differ
    if crs is None:
        return first, "no CRS to tell which are meant" if _are_degrees(own) and _are_degrees(rival) else ""
    return first, f"in {crs.name} {differ}" if _gap_to_degrees(crs, own, rival) > _BLURRING else ""


def _present(table: Table, pairs: Sequence[Pair]) -> list[Pair]:
    """The pairs that the table has, without those that mean the same columns as an earlier one."""
    found: dict[tuple[object, ...], Pair] = {}
    for pair in pairs:
        if all(map(table.has, pair)):
            found.setdefault(tuple(matches(name, table.frame.columns)[0] for name in pair), pair)
    return list(found.values())


def _named(table: Table, pair: Pair) -> str:
    return ",".join(str(matches(name, table.frame.columns)[0]) for name in pair)


def _is_geographic(pair: Pair) -> bool:
    return (folded(pair[0]), folded(pair[1])) in GEOGRAPHIC


def _sampled(table: Table) -> Array:
    return np.arange(0, len(table.frame), len(table.frame) // _SAMPLE + 1)


def _values(table: Table, pair: Pair) -> Array:
    """A pair's (2, n) numbers in the sampled rows, with NaN for any cell that is none. It neither warns nor refuses."""
    sample = table.frame.iloc[_sampled(table)]
    sample = sample.loc[:, ~sample.columns.duplicated()]
    values = np.array([[_number(cell) for cell in replace(table, frame=sample).column(name)] for name in pair])
    # Zeros and codes such as -9999 stand in for the places that a pair lacks.
    is_gap = (values[0] == values[1]) & (values[0] <= 0)
    return np.where(np.isfinite(values) & ~is_gap, values, np.nan)


def _number(cell: object) -> float:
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
    return values[:, np.isfinite(values).all(axis=0)]


def _are_degrees(values: Array) -> bool:
    complete = _complete(values)
    return complete.size > 0 and could_be_degrees(np.median(np.abs(complete), axis=1, keepdims=True))


def _gaps(space: Space, first: Array, second: Array) -> Array:
    """The distances between two readings of the same rows, where both have one. Degrees count as at the equator."""
    differences = _complete(first - second)
    if not space.geographic:
        return np.hypot(*differences)
    differences[0] = (differences[0] + space.turn / 2) % space.turn - space.turn / 2
    return np.hypot(*differences) * space.metres


def _reach(space: Space, points: Array) -> float:
    """How far from the points other coordinates may lie, and still be taken for ones in the same CRS."""
    complete = _complete(points)
    return float(2 * np.ptp(complete, axis=1).max() * (space.metres if space.geographic else 1.0))


def _rounding_of(space: Space, *readings: Array) -> float:
    """The distance that the rounding of coordinates to their last decimal can explain. Whole numbers explain none."""
    for decimals in range(7):
        if any(np.allclose(each, each.round(decimals), rtol=0, atol=1e-9, equal_nan=True) for each in readings):
            return 10.0**-decimals * (space.metres if space.geographic else 1.0) if decimals else 0.0
    return 1e-6


def _gap_to_degrees(crs: pyproj.CRS, projected: Array, degrees: Array) -> float:
    """The median distance in metres between projected places and their longitudes and latitudes. 0 if unknown."""
    if not crs.is_projected or not _are_degrees(degrees):
        return 0.0
    # A shift of datum is far smaller than what is sought here, so the projection alone will do.
    try:
        expected = np.array(pyproj.Proj(crs)(*degrees.tolist()))
    except pyproj.exceptions.ProjError:  # PROJ knows some projections only by name
        return 0.0
    known = np.isfinite(projected + degrees).all(axis=0)
    return float(np.median(np.hypot(*(expected - projected)[:, known])) * Space(crs).metres) if known.any() else 0.0
