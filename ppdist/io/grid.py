"""A raster's grid and its tiling: small values that hold no pixels."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyproj
from affine import Affine

from ppdist.core.jit import Array
from ppdist.model.space import Space, convert, crs_identity

Window = tuple[slice, slice]  # rows, columns
_ALIGNED = 1e-2  # grids whose corners are within this many pixels are the same grid


@dataclass(frozen=True)
class Grid:
    transform: Affine  # from (column, row) at a pixel's corner to coordinates
    height: int
    width: int
    crs: pyproj.CRS | None

    @classmethod
    def over(cls, bounds: Sequence[float], resolution: float, crs: pyproj.CRS | None) -> "Grid":
        """North up, from the top left corner, with enough pixels to cover the bounds."""
        left, bottom, right, top = bounds
        height, width = (max(math.ceil(round(span / resolution, 6)), 1) for span in (top - bottom, right - left))
        return cls(Affine(resolution, 0, left, 0, -resolution, top), height, width, crs)

    def centres(self, rows: Array, columns: Array) -> Array:
        """The (2, n) coordinates of pixels."""
        return _apply(self.transform, columns + 0.5, rows + 0.5)

    def pixels(self, xy: Array) -> Array:
        """The inverse of `centres`: fractional rows and columns."""
        return _apply(~self.transform, xy[0], xy[1])[::-1] - 0.5

    def locate(self, xy: Array, crs: pyproj.CRS | None) -> Array:
        """`pixels` for coordinates in any CRS, whose longitudes may be counted from anywhere."""
        xy = convert(xy, crs, self.crs)
        if turn := Space(self.crs).turn:
            middle = self.centres(np.array(self.height - 1) / 2, np.array(self.width - 1) / 2)[0]
            xy = np.array([xy[0] - turn * np.floor((xy[0] - middle) / turn + 0.5), xy[1]])
        return self.pixels(xy)

    def holds(self, pixels: Array) -> Array:
        """Of fractional rows and columns."""
        return (
            np.abs(pixels.T + 0.5 - np.array([self.height, self.width]) / 2) <= [self.height / 2, self.width / 2]
        ).all(axis=1)

    def lattice(self, window: Window | None = None, count: int = 33) -> Array:
        """The coordinates of points all over a window, its corners included."""
        rows, columns = window or (slice(0, self.height), slice(0, self.width))
        down, across = (np.linspace(part.start, part.stop, count) - 0.5 for part in (rows, columns))
        return self.centres(np.repeat(down, count), np.tile(across, count))

    @property
    def pixel_metres(self) -> float:
        """Roughly. A grid with no CRS is taken to be in metres."""
        return math.sqrt(abs(self.transform.determinant)) * Space(self.crs).metres

    def areas(self, rows: Array, columns: Array) -> Array:
        """Of pixels, in square metres on the ellipsoid. Without one, they are the grid's own."""
        if self.crs is None or self.crs.geodetic_crs is None or self.crs.ellipsoid is None:
            return np.full(len(rows), self.pixel_metres**2)
        globe = Space(self.crs.geodetic_crs)
        share = 0.25  # of the pixel, from its centre to each end of two chords that cross there
        ends = ((share, 0), (-share, 0), (0, share), (0, -share))
        a, b, c, d = (globe.embed(convert(self.centres(rows + i, columns + j), self.crs, globe.crs)) for i, j in ends)
        return np.linalg.norm(np.cross(a - b, c - d, axis=0), axis=0) / (2 * share) ** 2

    def part(self, window: Window) -> "Grid":
        rows, columns = window
        t, (x, y) = self.transform, _apply(self.transform, np.array(columns.start), np.array(rows.start))
        transform = Affine(t.a, t.b, float(x), t.d, t.e, float(y))
        return Grid(transform, rows.stop - rows.start, columns.stop - columns.start, self.crs)

    def matches(self, other: "Grid") -> bool:
        if (self.height, self.width) != (other.height, other.width):
            return False
        # One CRS has many spellings, so the grids are compared by where they put their corners.
        corners = np.array([[0, 0, self.height], [0, self.width, 0]])
        placed = self.pixels(convert(other.centres(*corners), other.crs, self.crs))
        return bool(np.abs(placed - corners).max() < _ALIGNED)

    def __str__(self) -> str:
        t, crs = self.transform, "no CRS" if self.crs is None else self.crs.name
        return f"{self.height} × {self.width} pixels of {t.a:.10g} × {t.e:.10g} from ({t.c:.10g}, {t.f:.10g}), {crs}"

    def to_record(self) -> list[Any]:
        return [list(self.transform.to_gdal()), self.height, self.width, crs_identity(self.crs)]


def shifted(window: Window, within: Window) -> Window:
    """A window of a part of a grid, as a window of the whole."""
    rows, columns = (
        slice(w.start + outer.start, w.stop + outer.start) for w, outer in zip(window, within, strict=True)
    )
    return rows, columns


def _apply(t: Affine, first: Array, second: Array) -> Array:
    return np.array([t.a * first + t.b * second + t.c, t.d * first + t.e * second + t.f])


@dataclass(frozen=True)
class Tiling:
    """Square tiles, numbered row by row."""

    height: int
    width: int
    size: int

    def __len__(self) -> int:
        return math.ceil(self.height / self.size) * math.ceil(self.width / self.size)

    def __getitem__(self, number: int) -> Window:
        if not 0 <= number < len(self):
            raise IndexError(number)
        top, left = (self.size * index for index in divmod(number, math.ceil(self.width / self.size)))
        return slice(top, min(top + self.size, self.height)), slice(left, min(left + self.size, self.width))

    def __iter__(self) -> Iterator[Window]:
        return map(self.__getitem__, range(len(self)))

    def under(self, window: Window) -> list[int]:
        """The tiles that a window overlaps."""
        rows, columns = (range(part.start // self.size, (part.stop - 1) // self.size + 1) for part in window)
        return [row * math.ceil(self.width / self.size) + column for row in rows for column in columns]

    @property
    def chunks(self) -> tuple[int, int]:
        return min(self.size, self.height), min(self.size, self.width)
