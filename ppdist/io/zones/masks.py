"""The part of a grid to map: bounds, and a mask that is a raster or polygons."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyproj
import rasterio.features
import shapely
from affine import Affine

from ppdist.axes.datums import warn_of_unknown_shift
from ppdist.axes.space import Space
from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.io.files.fingerprint import digest
from ppdist.io.files.location import Location
from ppdist.io.missing.sentinels import Screen
from ppdist.io.rasters.grid import Grid, Window
from ppdist.io.rasters.layers import Layer
from ppdist.io.rasters.readers.gdal import OpenFiles
from ppdist.io.rasters.screened_layers import ScreenedLayer
from ppdist.io.rasters.sources import bands_of
from ppdist.io.rasters.warping import on_grid
from ppdist.io.vectors.polygons import Polygons, box_of


def parse_bounds(bounds: Sequence[float] | str, crs: pyproj.CRS | None) -> tuple[float, float, float, float]:
    """Check a user's bounds, and return them as left, bottom, right and top.

    In longitudes, a positive left with a negative right lies across the antimeridian, so the right gains a full turn.
    """
    try:
        left, bottom, right, top = map(float, bounds.split(",") if isinstance(bounds, str) else bounds)
        if right < 0 < left:
            right += Space(crs).turn
        if not (left < right and bottom < top and math.isfinite(left + bottom + right + top)):
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(f"`bounds=` must be left, bottom, right, top, in the map's CRS, not {bounds!r}.") from None
    return left, bottom, right, top


def window_of(grid: Grid, bounds: Sequence[float] | str | None) -> Window:
    """The smallest window that holds every pixel whose centre is within the bounds."""
    if bounds is None:
        return slice(0, grid.height), slice(0, grid.width)
    left, bottom, right, top = parse_bounds(bounds, grid.crs)
    middle = np.array([[left + right], [bottom + top]]) / 2
    row, column = grid.locate(middle, grid.crs)
    shift = grid.centres(row, column) - middle  # whole turns, to count longitudes as the grid does
    corners = np.array([[left, left, right, right], [bottom, top, bottom, top]]) + shift
    corner_rows, corner_columns = grid.pixels(corners).round(6)
    rows = _pixels_between(corner_rows, grid.height)
    columns = _pixels_between(corner_columns, grid.width)
    if rows.start >= rows.stop or columns.start >= columns.stop:
        raise InputError(f"The bounds {bounds!r} hold no pixel of the rasters, which have {grid}.")
    return rows, columns


def _pixels_between(positions: Array, size: int) -> slice:
    """The pixels, along an axis of this size, whose centres lie within the range of some fractional positions."""
    return slice(max(math.ceil(positions.min()), 0), min(math.floor(positions.max()) + 1, size))


@dataclass(frozen=True)
class PolygonBand:
    """A layer that is 1 at the pixels whose centres are inside some polygons, and 0 elsewhere."""

    shape: Any  # the union of the polygons, in the grid's columns and rows
    label: str
    grid: Grid

    @classmethod
    def of(cls, polygons: Polygons, grid: Grid) -> "PolygonBand":
        return cls(shapely.union_all(polygons.placed(grid)), polygons.label, grid)

    def touches(self, windows: Sequence[Window]) -> Array:
        """Flag the windows that the polygons intersect."""
        shapely.prepare(self.shape)
        left, top, right, bottom = np.transpose([box_of(window) for window in windows])
        return shapely.intersects(self.shape, shapely.box(left, top, right, bottom))

    def crop(self, window: Window) -> "PolygonBand":
        left, top, right, bottom = box_of(window)
        return replace(self, shape=shapely.clip_by_rect(self.shape, left - 1, top - 1, right + 1, bottom + 1))

    def read(self, window: Window, files: OpenFiles) -> Array:
        left, top, right, bottom = box_of(window)
        size = bottom - top, right - left
        if self.shape.is_empty:
            return np.zeros(size)
        return rasterio.features.rasterize([self.shape], size, transform=Affine.translation(left, top), dtype="uint8")

    def files(self) -> list[Location]:
        return []

    def fingerprint(self) -> str:
        return digest(shapely.get_coordinates(self.shape).round(4))


def single_band_on_grid(source: Any, what: str, grid: Grid, screen: Screen) -> Layer:
    """Open a one-band raster of codes, such as a mask or zones, and put it on the map's grid."""
    bands = bands_of(source)
    if len(bands) != 1:
        raise InputError(f"{what} must have one band, but this one has {len(bands)}. Choose one, as in FILE#1.")
    (band,) = bands
    source_grid = band.grid.in_crs(grid.crs) if band.grid.unit else band.grid
    warn_of_unknown_shift(source_grid.lattice(count=3), source_grid.crs, grid.crs, f"{band.label} and the map")
    return on_grid(ScreenedLayer.of(band, screen), source_grid, grid, smooth=False)
