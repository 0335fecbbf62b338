"""Zones, and the share of each pixel that lies in each. Polygons may overlap."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
import rasterio.features
import shapely
from affine import Affine

from ppdist.core.jit import Array
from ppdist.errors import InputError, warn
from ppdist.io.rasters.grid import Grid, Window
from ppdist.io.tables.table import Table
from ppdist.io.vectors.polygons import Polygons, box_of
from ppdist.model.formula.spelling import unified, warn_of_lookalikes

Shares = tuple[Array, Array, Array]  # a zone's key, a pixel's number within the window, and its share


class Zones(Protocol):
    def crop(self, window: Window) -> "Zones": ...
    def shares(self, window: Window) -> Shares: ...


@dataclass(frozen=True)
class PolygonZones:
    shapes: Array  # in columns and rows
    keys: Array

    def crop(self, window: Window) -> "PolygonZones":
        left, top, right, bottom = box_of(window)
        low_x, low_y, high_x, high_y = shapely.bounds(self.shapes).T
        near = (low_x < right) & (high_x > left) & (low_y < bottom) & (high_y > top)
        return PolygonZones(
            shapely.intersection(self.shapes[near], shapely.box(left, top, right, bottom)), self.keys[near]
        )

    def shares(self, window: Window) -> Shares:
        (left, top, right, _), found = box_of(window), [(np.empty(0, int), np.empty(0, int), np.empty(0))]
        for key, shape in zip(self.keys, self.shapes, strict=True):
            if shape.area:
                rows, columns, shares = _coverage(shapely.make_valid(shape, method="structure", keep_collapsed=False))
                found.append((np.full(len(rows), key), (rows - top) * (right - left) + columns - left, shares))
        keys, pixels, shares = map(np.concatenate, zip(*found, strict=True))
        return keys, pixels, shares


def _coverage(shape: Any) -> tuple[Array, Array, Array]:
    """The rows and columns of the pixels that it overlaps, and by how much. Only those on its edge are measured."""
    shape = shapely.multipolygons([part for part in shapely.get_parts(shape) if part.geom_type == "Polygon"])
    (left, top), (right, bottom) = np.floor(shape.bounds[:2]).astype(int), np.ceil(shape.bounds[2:]).astype(int)
    frame: dict[str, Any] = {"out_shape": (bottom - top, right - left), "transform": Affine.translation(left, top)}
    shares = rasterio.features.rasterize([shape], dtype="float64", **frame)
    rows, columns = np.nonzero(rasterio.features.rasterize([shape.boundary], all_touched=True, dtype="uint8", **frame))
    levels, places = np.unique(rows + top, return_inverse=True)
    strips = shapely.intersection(shape, shapely.box(left, levels, right, levels + 1))
    strips = shapely.make_valid(strips, method="structure", keep_collapsed=False)
    cells = shapely.box(columns + left, rows + top, columns + left + 1, rows + top + 1)
    shares[rows, columns] = shapely.area(shapely.intersection(strips[places], cells))
    rows, columns = np.nonzero(shares > 1e-9)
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
    table = Table(polygons.frame, polygons.label, "row", None, ("", ""), has_nulls=True)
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
