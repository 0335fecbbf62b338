"""Zones, and the share of each pixel that lies in each. Polygons may overlap."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
import rasterio.features
import shapely
from affine import Affine

from ppdist.core.jit import Array
from ppdist.errors import InputError, warn
from ppdist.io.files.fingerprint import digest
from ppdist.io.rasters.grid import Grid, Window
from ppdist.io.tables.table import Table
from ppdist.io.vectors.polygons import Polygons, box_of
from ppdist.model.formula.spelling import unified, warn_of_lookalikes

# Three arrays of one length, with an entry for each overlap of a zone and a pixel: the zone's key, the pixel's number
# within the window, counted row by row, and the share of the pixel's area that is in the zone.
Shares = tuple[Array, Array, Array]
_NEGLIGIBLE_SHARE = 1e-9  # a smaller overlap is taken for the rounding of an edge that runs along a pixel's border


class Zones(Protocol):
    """The zones over which totals are summed, on the grid of a map."""

    def crop(self, window: Window) -> "Zones":
        """Return zones that give the same shares in this window, and are cheap to send to a worker."""

    def shares(self, window: Window) -> Shares:
        """List the overlaps of the zones with the pixels of a window, to which they must have been cropped."""

    def holding(self, window: Window, positions: Array) -> tuple[Array, Array]:
        """For each pair of a point and a zone that holds it, the point's number and the zone's key.

        The points are (2, n) fractional rows and columns within a window, to which the zones must have been cropped.
        """

    def fingerprint(self) -> str:
        """A digest that changes when the zones do."""


def concatenate_shares(parts: Sequence[Shares]) -> Shares:
    keys, pixels, shares = map(np.concatenate, zip(*parts, strict=True))
    return keys, pixels, shares


@dataclass(frozen=True)
class PolygonZones:
    """Zones that are polygons, whose overlaps with pixels are measured exactly."""

    shapes: Array  # a geometry for each zone, in the grid's columns and rows
    keys: Array  # an integer for each zone

    def crop(self, window: Window) -> "PolygonZones":
        left, top, right, bottom = box_of(window)
        low_x, low_y, high_x, high_y = shapely.bounds(self.shapes).T
        near = (low_x < right) & (high_x > left) & (low_y < bottom) & (high_y > top)
        clipped = shapely.intersection(self.shapes[near], shapely.box(left, top, right, bottom))
        return PolygonZones(clipped, self.keys[near])

    def shares(self, window: Window) -> Shares:
        left, top, right, _ = box_of(window)
        parts: list[Shares] = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
        for key, shape in zip(self.keys, self.shapes, strict=True):
            if shape.area:
                rows, columns, shares = _coverage(shapely.make_valid(shape, method="structure", keep_collapsed=False))
                pixels = (rows - top) * (right - left) + columns - left
                parts.append((np.full(len(rows), key), pixels, shares))
        return concatenate_shares(parts)

    def holding(self, window: Window, positions: Array) -> tuple[Array, Array]:
        points, zones = shapely.STRtree(self.shapes).query(shapely.points(positions[::-1].T + 0.5), "intersects")
        return points, self.keys[zones]

    def fingerprint(self) -> str:
        return digest(self.keys, *shapely.to_wkb(self.shapes))


def _coverage(shape: Any) -> tuple[Array, Array, Array]:
    """Return the rows and columns of the pixels that a shape overlaps, and the share of each that it covers.

    Rasterising settles the pixels that are wholly inside or outside, so only those on its boundary are measured.
    """
    shape = shapely.multipolygons([part for part in shapely.get_parts(shape) if part.geom_type == "Polygon"])
    left, top = np.floor(shape.bounds[:2]).astype(int)
    right, bottom = np.ceil(shape.bounds[2:]).astype(int)
    if shape.area == (bottom - top) * (right - left):  # as where a tile lies wholly inside a zone
        rows, columns = np.mgrid[top:bottom, left:right].reshape(2, -1)
        return rows, columns, np.ones(len(rows))
    frame: dict[str, Any] = {"out_shape": (bottom - top, right - left), "transform": Affine.translation(left, top)}
    shares = rasterio.features.rasterize([shape], dtype="float64", **frame)
    rows, columns = np.nonzero(rasterio.features.rasterize([shape.boundary], all_touched=True, dtype="uint8", **frame))
    # The shape is first cut into strips of one row, so that each pixel is intersected with few vertices.
    strip_rows, strip_numbers = np.unique(rows + top, return_inverse=True)
    strips = shapely.intersection(shape, shapely.box(left, strip_rows, right, strip_rows + 1))
    strips = shapely.make_valid(strips, method="structure", keep_collapsed=False)
    cells = shapely.box(columns + left, rows + top, columns + left + 1, rows + top + 1)
    shares[rows, columns] = shapely.area(shapely.intersection(strips[strip_numbers], cells))
    rows, columns = np.nonzero(shares > _NEGLIGIBLE_SHARE)
    return rows + top, columns + left, shares[rows, columns]


def polygon_zones(polygons: Polygons, by: str | None, grid: Grid) -> tuple[PolygonZones, pd.DataFrame]:
    """The zones on a grid, and a row of identifiers for each.

    Without `by`, each feature is a zone, known by its own columns or else by its row. With it, the features that share
    a value of that column are one zone.
    """
    if by is None:
        names = polygons.frame if polygons.counter is None else polygons.frame.drop(columns=polygons.counter)
        if not len(names.columns):
            names = names.assign(zone=polygons.numbers)
        return PolygonZones(polygons.placed(grid), np.arange(len(names))), names.reset_index(drop=True)
    table = Table(polygons.frame, polygons.label, has_nulls=True)
    table.require([by], "to name the zones")
    labels = unified(table.labels(by))
    unnamed = pd.isna(labels)
    if unnamed.all():
        raise InputError(f"{polygons.label}: {by!r} is empty in every row. Name the zones by another column.")
    if unnamed.any():
        warn(f"{table.where(unnamed)}: {by!r} is empty, so that polygon is in no zone.")
    warn_of_lookalikes(labels, by, "zones", table.where)
    placed = polygons.placed(grid)
    members = pd.Series(labels).groupby(labels, sort=False).indices
    shapes = np.array([shapely.union_all(placed[rows]) for rows in members.values()], dtype=object)
    names = table.column(by).iloc[[rows[0] for rows in members.values()]]
    return PolygonZones(shapes, np.arange(len(shapes))), names.reset_index(drop=True).to_frame()
