"""A user's polygons, and where they lie on a grid."""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import shapely

from ppdist.axes.space import Space, convert, same_crs
from ppdist.core.jit import Array
from ppdist.errors import InputError, listing, warn
from ppdist.io.files.location import split_part
from ppdist.io.rasters.grid import Grid, Window
from ppdist.io.tables.choice import read_polygons
from ppdist.io.tables.table import Table
from ppdist.io.vectors.features import Features
from ppdist.io.vectors.repair import polygons_in, repaired, require_finite

_PIECES = 1000  # a straight edge as long as all polygons together becomes a curve of this many


def box_of(window: Window) -> tuple[int, int, int, int]:
    return window[1].start, window[0].start, window[1].stop, window[0].stop


@dataclass(frozen=True)
class Polygons:
    shapes: Array  # a valid MultiPolygon for each row
    frame: pd.DataFrame
    numbers: Array  # of the rows in the source, from 1, since those without a polygon are left out
    crs: pyproj.CRS | None
    label: str
    bare: bool = False  # a Shapely geometry, which cannot have a CRS
    counter: str | None = None  # a column that the file's format added, and that only counts the rows

    @classmethod
    def of(cls, source: Any, label: str) -> "Polygons | None":
        """From a file, a GeoDataFrame, a GeoSeries or a Shapely geometry. None for anything else."""
        bare = isinstance(source, shapely.Geometry)
        if isinstance(source, str | os.PathLike):
            file, part = split_part(source)
            features = read_polygons(file, part)
            if features is None:
                return None
            label = file.name
        elif bare:
            features = Features(pd.DataFrame(index=[1]), np.array([source]), None)
        elif hasattr(source, "geom_type"):
            features = _with_named_index(Features.of(source))
        else:
            return None
        if features.geometries is None:
            raise InputError(f"{label} holds no polygon: it is a table without geometries.")
        where = Table(features.frame, label, "row", None, ("", "")).where
        require_finite(features.geometries, where)
        turn = Space(features.crs).turn
        shapes = _areas(repaired(_the_short_way(features.geometries, turn), where))
        kept = ~shapely.is_missing(shapes)
        if not kept.any():
            kinds = sorted(
                {each.geom_type for each in features.geometries if each is not None} - {"Polygon", "MultiPolygon"}
            )
            found = f", only {listing(kinds)}" if kinds else ": its geometries are missing, unreadable or without area"
            raise InputError(f"{label} holds no polygon{found}.")
        if not kept.all():
            warn(f"{label}: {(~kept).sum():,} of {len(kept):,} features are no readable polygons, and are left out.")
        numbers = np.flatnonzero(kept) + 1
        return cls(shapes[kept], features.frame[kept], numbers, features.crs, label, bare, features.counter)

    def outline(self, crs: pyproj.CRS | None) -> Array:
        """Their (2, n) vertices in a CRS."""
        return convert(shapely.get_coordinates(self._curved(crs)).T, self.crs, crs)

    def _curved(self, crs: pyproj.CRS | None) -> Array:
        if crs is None or (same_crs(self.crs or crs, crs) and not crs.is_geographic):
            return self.shapes
        spans = np.ptp(shapely.get_coordinates(self.shapes), axis=0)
        return np.asarray(shapely.segmentize(self.shapes, spans.max() / _PIECES))

    def placed(self, grid: Grid) -> Array:
        """In columns and rows."""
        if self.crs is None and grid.crs is not None and not self.bare:
            warn(f"{self.label} has no CRS, and is taken to be in that of the map, {grid.crs.name}.")
        if self.crs is not None and self.crs.is_geographic and grid.crs is None:
            raise InputError(f"{self.label} is in longitude and latitude, but the map has no CRS. Fit with --crs.")
        parts, owners = shapely.get_parts(self._curved(grid.crs), return_index=True)
        vertices, members = shapely.get_coordinates(parts, return_index=True)
        xy = convert(vertices.T, self.crs, grid.crs)
        if not np.isfinite(xy).all():
            raise InputError(f"{self.label} reaches outside the map's CRS. Check its own CRS, or clip it.")
        if turn := Space(grid.crs).turn:
            xy = np.array([_unwrapped(xy, members, turn, grid), xy[1]])
        try:
            placed = shapely.set_coordinates(parts, grid.pixels(xy)[::-1].T + 0.5)
        except shapely.errors.GEOSException:
            raise InputError(f"{self.label} goes round a pole. Map in a polar CRS, with --crs.") from None
        if turn and abs(grid.width * grid.transform.a) > turn - 1e-6:  # what leaves on one side comes in on the other
            period, frame = turn / grid.transform.a, shapely.box(0, -1e9, grid.width, 1e9)
            copies = [shapely.transform(placed, lambda at, k=k: at + np.array([k * period, 0])) for k in (-1, 0, 1)]
            placed, owners = shapely.intersection(shapely.make_valid(np.concatenate(copies)), frame), np.tile(owners, 3)
        found = _areas(placed, owners, len(self.shapes))
        return np.where(
            shapely.is_missing(found), shapely.MultiPolygon(), shapely.make_valid(found, method="structure")
        )


def _with_named_index(features: Features) -> Features:
    """With a named index as columns. It is a GeoDataFrame's key, and holds the names after `dissolve`."""
    names = [name for name in features.frame.index.names if name is not None and name not in features.frame.columns]
    if not names:
        return features
    return replace(features, frame=features.frame.reset_index(names).set_axis(features.frame.index))


def _running(east: Array, members: Array, turn: float, *, whole: bool) -> Array:
    """Longitudes with no jump of more than half a turn within a member. Unless `whole`, one of exactly a turn stays."""
    steps = np.diff(east, prepend=east[0])
    turns = np.cumsum(np.round(steps / turn) * (whole | (np.abs(np.abs(steps) - turn) > 1e-9)))
    return east - turn * (turns - turns[np.searchsorted(members, members)])


def _the_short_way(geometries: Any, turn: float) -> Any:
    """An edge from 179° to -179° crosses the antimeridian."""
    if not turn or not shapely.get_num_coordinates(geometries).any():
        return geometries
    found = geometries.copy()
    low, _, high, _ = shapely.bounds(geometries).T
    for number in np.flatnonzero(high - low > turn / 2):
        xy, members = shapely.get_coordinates(parts := shapely.get_parts(geometries[number]), return_index=True)
        xy[:, 0] = _running(xy[:, 0], members, turn, whole=False)
        with suppress(shapely.errors.GEOSException):  # it goes round a pole
            moved = shapely.set_coordinates(parts, xy)
            # An invalid part is left for the repair, which knows what its rings mean.
            is_valid = shapely.is_valid(moved).all()
            found[number] = shapely.union_all(moved) if is_valid else shapely.geometrycollections(moved)
    return found


def _unwrapped(xy: Array, members: Array, turn: float, grid: Grid) -> Array:
    """Longitudes that run on through each polygon, and start where the grid would count them."""
    east, first = _running(xy[0], members, turn, whole=True), np.flatnonzero(np.diff(members, prepend=-1))
    middles = (np.minimum.reduceat(east, first) + np.maximum.reduceat(east, first)) / 2
    wanted = grid.centres(*grid.locate(np.array([middles, xy[1, first]]), grid.crs))[0]
    return east + turn * np.round((wanted - middles) / turn)[members]


def _areas(geometries: Array, owners: Array | None = None, count: int | None = None) -> Array:
    """For each of `count` owners, a MultiPolygon of what has area in its geometries, or None.

    By default, each geometry is its own owner.
    """
    parts, positions = polygons_in(shapely.make_valid(geometries))
    owners = positions if owners is None else owners[positions]
    order = np.argsort(owners, kind="stable")
    found = np.full(len(geometries) if count is None else count, None, dtype=object)
    return np.asarray(shapely.multipolygons(parts[order], indices=owners[order], out=found)) if len(parts) else found
