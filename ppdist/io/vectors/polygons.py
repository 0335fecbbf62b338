"""A user's polygons, and where they lie on a grid."""

import os
from collections.abc import Callable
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
from ppdist.io.vectors import antimeridian
from ppdist.io.vectors.features import Features
from ppdist.io.vectors.repair import polygons_in, repaired, require_finite

# Before a change of CRS, edges are cut into pieces no longer than the polygons' extent divided by this, so that they
# can bend. It is a round number that trades the accuracy of the curves against the number of vertices.
_PIECES = 1000


def box_of(window: Window) -> tuple[int, int, int, int]:
    """A window's left, top, right and bottom edges, in columns and rows, which is the order of Shapely's bounds."""
    rows, columns = window
    return columns.start, rows.start, columns.stop, rows.stop


@dataclass(frozen=True)
class Polygons:
    """The polygons of a mask or of zones, repaired and in their own CRS. Features without area are left out."""

    shapes: Array  # a valid MultiPolygon for each row
    frame: pd.DataFrame  # the features' attributes
    numbers: Array  # the position of each row in the source, counted from 1
    crs: pyproj.CRS | None
    label: str  # what messages call the source
    is_bare: bool = False  # whether the source was a Shapely geometry, which cannot have a CRS
    counter: str | None = None  # a column that the file's format added, and that only counts the rows

    @classmethod
    def of(cls, source: Any, label: str) -> "Polygons | None":
        """Read a file, a GeoDataFrame, a GeoSeries or a Shapely geometry. Return None for anything else.

        Messages call a file by its name, and any other source by `label`.
        """
        is_bare = isinstance(source, shapely.Geometry)
        if isinstance(source, str | os.PathLike):
            file, part = split_part(source)
            features = read_polygons(file, part)
            if features is None:
                return None
            label = file.name
        elif is_bare:
            features = Features(pd.DataFrame(index=[1]), np.array([source]), None)
        elif hasattr(source, "geom_type"):
            features = _with_named_index(Features.of(source))
        else:
            return None
        if features.geometries is None:
            raise InputError(f"{label} holds no polygon: it is a table without geometries.")
        shapes = _valid_shapes(features.geometries, features.crs, Table(features.frame, label).where)
        has_area = ~shapely.is_missing(shapes)
        if not has_area.any():
            raise _no_polygon(features.geometries, label)
        if not has_area.all():
            count = (~has_area).sum()
            warn(f"{label}: {count:,} of {len(shapes):,} features are no readable polygons, and are left out.")
        return cls(
            shapes=shapes[has_area],
            frame=features.frame[has_area],
            numbers=np.flatnonzero(has_area) + 1,
            crs=features.crs,
            label=label,
            is_bare=is_bare,
            counter=features.counter,
        )

    def outline(self, crs: pyproj.CRS | None) -> Array:
        """The (2, n) vertices of all polygons in a CRS."""
        return convert(shapely.get_coordinates(self._densified(crs)).T, self.crs, crs)

    def _densified(self, crs: pyproj.CRS | None) -> Array:
        """The shapes, with further vertices along their edges unless they stay in the same planar CRS."""
        if crs is None or (same_crs(self.crs or crs, crs) and not crs.is_geographic):
            return self.shapes
        spans = np.ptp(shapely.get_coordinates(self.shapes), axis=0)
        return np.asarray(shapely.segmentize(self.shapes, spans.max() / _PIECES))

    def placed(self, grid: Grid) -> Array:
        """Return a valid shape for each row, in the grid's columns and rows, counted from its first pixel's corner."""
        if self.crs is None and grid.crs is not None and not self.is_bare:
            warn(f"{self.label} has no CRS, and is taken to be in that of the map, {grid.crs.name}.")
        if self.crs is not None and self.crs.is_geographic and grid.crs is None:
            raise InputError(f"{self.label} is in longitude and latitude, but the map has no CRS. Fit with `crs=`.")
        parts, owners = shapely.get_parts(self._densified(grid.crs), return_index=True)
        vertices, vertex_parts = shapely.get_coordinates(parts, return_index=True)
        xy = convert(vertices.T, self.crs, grid.crs)
        if not np.isfinite(xy).all():
            raise InputError(f"{self.label} reaches outside the map's CRS. Check its own CRS, or clip it.")
        turn = Space(grid.crs).turn
        if turn:
            xy = np.array([antimeridian.longitudes_on_grid(xy, vertex_parts, turn, grid), xy[1]])
        try:
            placed = shapely.set_coordinates(parts, grid.pixels(xy)[::-1].T + 0.5)
        except shapely.errors.GEOSException:
            raise InputError(f"{self.label} goes round a pole. Map in a polar CRS, with `crs=`.") from None
        is_global = turn and abs(grid.width * grid.transform.a) > turn - 1e-6
        if is_global:
            placed, owners = antimeridian.wrap_around(placed, owners, turn, grid)
        shapes = _multipolygons(placed, owners, len(self.shapes))
        valid = shapely.make_valid(shapes, method="structure")
        return np.where(shapely.is_missing(shapes), shapely.MultiPolygon(), valid)


def _valid_shapes(geometries: Array, crs: pyproj.CRS | None, where: Callable[[Array], str]) -> Array:
    """Return a valid MultiPolygon for each geometry, or None if it has no area. `where` names flagged rows."""
    require_finite(geometries, where)
    unwrapped = antimeridian.unwrap_geometries(geometries, Space(crs).turn)
    return _multipolygons(repaired(unwrapped, where))


def _no_polygon(geometries: Array, label: str) -> InputError:
    """The error for a source in which nothing has an area."""
    kinds = {geometry.geom_type for geometry in geometries if geometry is not None} - {"Polygon", "MultiPolygon"}
    if kinds:
        return InputError(f"{label} holds no polygon, only {listing(sorted(kinds))}.")
    return InputError(f"{label} holds no polygon: its geometries are missing, unreadable or without area.")


def _with_named_index(features: Features) -> Features:
    """Turn a named index into columns. It is a GeoDataFrame's key, and holds the names after `dissolve`."""
    names = [name for name in features.frame.index.names if name is not None and name not in features.frame.columns]
    if not names:
        return features
    return replace(features, frame=features.frame.reset_index(names).set_axis(features.frame.index))


def _multipolygons(geometries: Array, owners: Array | None = None, count: int | None = None) -> Array:
    """For each of `count` owners, a MultiPolygon of what has area in its geometries, or None.

    By default, each geometry is its own owner.
    """
    parts, positions = polygons_in(shapely.make_valid(geometries))
    owners = positions if owners is None else owners[positions]
    order = np.argsort(owners, kind="stable")
    shapes = np.full(len(geometries) if count is None else count, None, dtype=object)
    if not len(parts):
        return shapes
    return np.asarray(shapely.multipolygons(parts[order], indices=owners[order], out=shapes))
