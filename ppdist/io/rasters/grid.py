"""A raster's grid and its tiling: small values that hold no pixels."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyproj
from affine import Affine

from ppdist.axes.space import Space, convert, crs_identity
from ppdist.core.functions.chebyshev import lagrange_weights
from ppdist.core.jit import Array

Window = tuple[slice, slice]  # rows, columns
# Grids whose corners are within this many pixels are the same. It is a round number that absorbs rounded coordinates.
_ALIGNED = 1e-2
_AREA_NODES = 5  # along each side of a window
_AREA_TOLERANCE = 1e-7  # relative: a round number, above the rounding in the area of a pixel of one metre
_ROUND_TRIP_METRES = 1e5  # far more than the error of any inverse projection, and far less than a turn of the globe


@dataclass(frozen=True)
class Grid:
    """Where the pixels of a raster lie.

    In fractional rows and columns, whole numbers are the centres of pixels, and the first pixel's corner is at -0.5.
    """

    transform: Affine  # from (column, row) at a pixel's corner to coordinates
    height: int
    width: int
    crs: pyproj.CRS | None
    unit: float | None = None  # metres in the unit that the coordinates declare, while the grid has no CRS

    def in_crs(self, crs: pyproj.CRS | None) -> "Grid":
        """Take the coordinates to be in this CRS, and convert them from any unit that they declare to the CRS's own."""
        if crs is None:
            return self
        space = Space(crs)
        factor = 1.0 if self.unit is None or space.geographic else self.unit / space.metres
        # "feet" may mean the survey foot of the CRS, which is two millionths longer.
        if abs(factor - 1) < 1e-5:
            return Grid(self.transform, self.height, self.width, crs)
        coefficients = [factor * coefficient for coefficient in self.transform[:6]]
        return Grid(Affine(*coefficients), self.height, self.width, crs)

    @classmethod
    def over(cls, bounds: Sequence[float], resolution: float, crs: pyproj.CRS | None) -> "Grid":
        """Make a north-up grid that starts at the bounds' top left corner, with enough pixels to cover them."""
        left, bottom, right, top = bounds
        height, width = (max(math.ceil(round(span / resolution, 6)), 1) for span in (top - bottom, right - left))
        return cls(Affine(resolution, 0, left, 0, -resolution, top), height, width, crs)

    def centres(self, rows: Array, columns: Array) -> Array:
        """The (2, n) coordinates of the centres of pixels, or of any fractional rows and columns."""
        return _apply(self.transform, columns + 0.5, rows + 0.5)

    def pixels(self, xy: Array) -> Array:
        """The (2, n) fractional rows and columns of (2, n) coordinates. It is the inverse of `centres`."""
        return _apply(~self.transform, xy[0], xy[1])[::-1] - 0.5

    def locate(self, xy: Array, crs: pyproj.CRS | None) -> Array:
        """The (2, n) fractional rows and columns of coordinates in any CRS, whatever range its longitudes have."""
        xy = convert(xy, crs, self.crs)
        turn = Space(self.crs).turn
        if turn:
            middle = self.centres(np.array(self.height - 1) / 2, np.array(self.width - 1) / 2)[0]
            xy = np.array([xy[0] - turn * np.floor((xy[0] - middle) / turn + 0.5), xy[1]])
        return self.pixels(xy)

    def holds(self, pixels: Array) -> Array:
        """Flag the (2, n) fractional rows and columns that lie inside the grid or on its edge."""
        half_size = np.array([self.height, self.width]) / 2
        return (np.abs(pixels.T + 0.5 - half_size) <= half_size).all(axis=1)

    def lattice(self, window: Window | None = None, count: int = 33) -> Array:
        """The (2, count²) coordinates of evenly spaced points over a window or the grid, with its corners."""
        rows, columns = window or (slice(0, self.height), slice(0, self.width))
        down, across = (np.linspace(part.start, part.stop, count) - 0.5 for part in (rows, columns))
        return self.centres(np.repeat(down, count), np.tile(across, count))

    @property
    def pixel_metres(self) -> float:
        """The rough side of a pixel. A grid that declares neither a CRS nor a unit is taken to be in metres."""
        return math.sqrt(abs(self.transform.determinant)) * (self.unit or Space(self.crs).metres)

    def areas(self, rows: Array, columns: Array) -> Array:
        """The areas of pixels, in square metres on the ellipsoid. Without an ellipsoid, they are the grid's own."""
        if not self._is_on_an_ellipsoid:
            return np.full(len(rows), self.pixel_metres**2)
        areas = self._chord_areas(rows, columns, 0.25)
        at_edge = np.isnan(areas)  # a chord ends off the Earth
        if at_edge.any():
            areas[at_edge] = np.nan_to_num(self._chord_areas(rows[at_edge], columns[at_edge], 1e-4))
        turn = Space(self.crs).turn
        if turn:  # a global grid may repeat its first column as its last
            areas[(columns + 0.25) * abs(self.transform.a) > turn] = 0
        return areas

    def areas_in(self, window: Window) -> Array:
        """The (rows, columns) `areas` of a window. They are interpolated, if that holds between the nodes."""
        nodes = [np.linspace(part.start, part.stop - 1, 2 * _AREA_NODES - 1) for part in window]
        if min(window_shape(window)) > len(nodes[0]):
            rows, columns = np.meshgrid(*nodes, indexing="ij")
            sampled = self.areas(rows.ravel(), columns.ravel()).reshape(rows.shape)

            def interpolated(*places: Array) -> Array:
                down, across = (lagrange_weights(own[::2], at) for own, at in zip(nodes, places, strict=True))
                return np.asarray(down @ sampled[::2, ::2] @ across.T)

            if (np.abs(interpolated(*nodes) - sampled) < _AREA_TOLERANCE * sampled).all():
                return interpolated(*(np.arange(part.start, part.stop) for part in window))
        return self.areas(*np.mgrid[window].reshape(2, -1)).reshape(window_shape(window))

    @property
    def _is_on_an_ellipsoid(self) -> bool:
        return self.crs is not None and self.crs.geodetic_crs is not None and self.crs.ellipsoid is not None

    def _chord_areas(self, rows: Array, columns: Array, share: float) -> Array:
        """Measure pixels by two chords that cross at the centre, and reach this `share` of a pixel to each side."""
        assert self.crs is not None
        globe = Space(self.crs.geodetic_crs)

        def in_space(row_offset: float, column_offset: float) -> Array:
            xy = self.centres(rows + row_offset, columns + column_offset)
            return globe.embed(convert(xy, self.crs, globe.crs))

        down = in_space(share, 0) - in_space(-share, 0)
        across = in_space(0, share) - in_space(0, -share)
        return np.linalg.norm(np.cross(down, across, axis=0), axis=0) / (2 * share) ** 2

    def on_earth(self, window: Window) -> Array:
        """Flag the pixels of a window that are places on the Earth. The result is one flag if all of them are.

        The corners of a world map in most projections are no places, or repeat places from its other side.
        """
        if not self._is_on_an_ellipsoid:
            return np.array(True)
        down, across = (np.arange(part.start, part.stop) for part in window)
        rim_rows = np.concatenate([np.tile(down, 2), down[[0, -1]].repeat(len(across))])
        rim_columns = np.concatenate([across[[0, -1]].repeat(len(down)), np.tile(across, 2)])
        # What is off the Earth reaches out to infinity, so it cannot enter a window without crossing its rim.
        if self._are_places(rim_rows, rim_columns).all():
            return np.array(True)
        return self._are_places(*np.mgrid[window].reshape(2, -1)).reshape(window_shape(window))

    def _are_places(self, rows: Array, columns: Array) -> Array:
        """Flag the pixels that are not beyond a pole or, in a projection, that survive a round trip to degrees."""
        assert self.crs is not None
        space = Space(self.crs)
        xy = self.centres(rows, columns)
        if space.geographic:
            return np.asarray(np.abs(xy[1]) <= space.turn / 4 + abs(self.transform.e) / 100)
        back = convert(convert(xy, self.crs, self.crs.geodetic_crs), self.crs.geodetic_crs, self.crs)
        is_moved = np.hypot(*(back - xy)) * space.metres > _ROUND_TRIP_METRES
        # A regional grid may run on across the antimeridian. Its pixels there move too, but to outside the grid.
        return np.asarray(np.isfinite(back).all(axis=0) & ~(is_moved & self.holds(self.pixels(back))))

    def part(self, window: Window) -> "Grid":
        """The grid of a window."""
        rows, columns = window
        t = self.transform
        x, y = _apply(t, np.array(columns.start), np.array(rows.start))
        height, width = window_shape(window)
        return Grid(Affine(t.a, t.b, float(x), t.d, t.e, float(y)), height, width, self.crs, self.unit)

    def matches(self, other: "Grid") -> bool:
        """Whether two grids have the same pixels, up to rounding."""
        if (self.height, self.width) != (other.height, other.width):
            return False
        # One CRS has many spellings, so the grids are compared by where they put their corners.
        corners = np.array([[0, 0, self.height], [0, self.width, 0]])
        placed = self.pixels(convert(other.centres(*corners), other.crs, self.crs))
        return bool(np.abs(placed - corners).max() < _ALIGNED)

    def __str__(self) -> str:
        t = self.transform
        crs = "no CRS" if self.crs is None else self.crs.name
        return f"{self.height} × {self.width} pixels of {t.a:.10g} × {t.e:.10g} from ({t.c:.10g}, {t.f:.10g}), {crs}"

    def to_record(self) -> list[Any]:
        """The grid as JSON values, for digests and stored records."""
        return [list(self.transform.to_gdal()), self.height, self.width, crs_identity(self.crs)]


def window_shape(window: Window) -> tuple[int, int]:
    """The height and the width of a window."""
    rows, columns = window
    return rows.stop - rows.start, columns.stop - columns.start


def shifted(window: Window, within: Window) -> Window:
    """Convert a window that is counted from the corner of `within` to one that is counted from the grid's corner."""
    return _moved(window, within[0].start, within[1].start)


def relative_to(window: Window, within: Window) -> Window:
    """Count a window from the corner of `within`. It is the inverse of `shifted`."""
    return _moved(window, -within[0].start, -within[1].start)


def _moved(window: Window, down: int, across: int) -> Window:
    rows, columns = window
    return slice(rows.start + down, rows.stop + down), slice(columns.start + across, columns.stop + across)


def _apply(t: Affine, first: Array, second: Array) -> Array:
    return np.array([t.a * first + t.b * second + t.c, t.d * first + t.e * second + t.f])


@dataclass(frozen=True)
class Tiling:
    """Square tiles of `size` pixels a side, numbered row by row. Those at the far edges may be smaller."""

    height: int
    width: int
    size: int

    @property
    def _tiles_across(self) -> int:
        return math.ceil(self.width / self.size)

    def __len__(self) -> int:
        return math.ceil(self.height / self.size) * self._tiles_across

    def __getitem__(self, number: int) -> Window:
        if not 0 <= number < len(self):
            raise IndexError(number)
        row, column = divmod(number, self._tiles_across)
        top = row * self.size
        left = column * self.size
        return slice(top, min(top + self.size, self.height)), slice(left, min(left + self.size, self.width))

    def __iter__(self) -> Iterator[Window]:
        return map(self.__getitem__, range(len(self)))

    def under(self, window: Window) -> list[int]:
        """The numbers of the tiles that a window overlaps."""
        rows, columns = (range(part.start // self.size, (part.stop - 1) // self.size + 1) for part in window)
        return [row * self._tiles_across + column for row in rows for column in columns]

    @property
    def chunks(self) -> tuple[int, int]:
        """The height and the width of the first tile, which is the shape of a store's chunks."""
        return min(self.size, self.height), min(self.size, self.width)
