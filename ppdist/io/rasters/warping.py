"""A band's values at any places: at plots, or at the pixels of another grid.

Each place is transformed exactly and resampled on its own. GDAL's warper approximates both by the window that it is
asked for, which would make a map depend on its tiles.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import scipy

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.io.files.fingerprint import digest
from ppdist.io.files.location import Location
from ppdist.io.rasters.grid import Grid, Tiling, Window, shifted, window_shape
from ppdist.io.rasters.layers import Layer
from ppdist.io.rasters.readers.gdal import OpenFiles

# These are round numbers that bound memory and time.
_BLOCK = 1024  # the source is read in blocks of this many pixels a side, which take 8 MiB
_MOST_SAMPLES = 16  # a pixel is averaged from at most this many points along each side
_POINTS = 2**19  # about this many points are sampled at a time
_OUTSIDE = -9.0  # a row or column that is outside every raster, for places that have no coordinates
_STEPS_PER_PIXEL = 100  # the derivatives of the map from one grid to another are differences over one such step


def sample(band: Layer, pixels: Array, files: OpenFiles, *, bilinear: bool = False) -> Array:
    """Read a band at (2, n) fractional rows and columns. A place has a value only if the pixel that it is in has one.

    A place on the border between two pixels is in the later one, and a place on the raster's far edge is in the last.
    """
    grid = band.grid
    pixels = np.nan_to_num(pixels, nan=_OUTSIDE).clip(_OUTSIDE, 2.0**40).round(6)
    on_far_edge = pixels + 0.5 == np.array([[grid.height], [grid.width]])
    nearest = np.floor(pixels + 0.5).astype(np.int64) - on_far_edge
    values = np.full(nearest.shape[1], np.nan)
    for members in _by_block(nearest, grid):
        window = _around(nearest[:, members], 1, grid)
        block = band.read(window, files)
        corner = np.array([[window[0].start], [window[1].start]])
        rows, columns = nearest[:, members] - corner
        sampled = block[rows, columns]
        if bilinear:
            sampled = np.where(np.isfinite(sampled), _interpolate(block, pixels[:, members] - corner), np.nan)
        values[members] = sampled
    return values


def _by_block(pixels: Array, grid: Grid) -> list[Array]:
    """Group the positions of (2, n) whole rows and columns by their block. Those outside the grid are left out."""
    rows, columns = pixels
    inside = np.flatnonzero((rows >= 0) & (rows < grid.height) & (columns >= 0) & (columns < grid.width))
    if not len(inside):
        return []
    blocks = rows[inside] // _BLOCK * grid.width + columns[inside] // _BLOCK
    order = np.argsort(blocks, kind="stable")
    return np.split(inside[order], np.flatnonzero(np.diff(blocks[order])) + 1)


def _interpolate(block: Array, pixels: Array) -> Array:
    """Interpolate a block bilinearly at (2, n) fractional rows and columns, from those neighbours that have data."""
    valid = np.isfinite(block)
    total = scipy.ndimage.map_coordinates(np.where(valid, block, 0), pixels, order=1, mode="nearest")
    weight = scipy.ndimage.map_coordinates(1.0 * valid, pixels, order=1, mode="nearest")
    # A place in a valid pixel has a weight of at least 0.25, so the floor only spares the others a division by zero.
    return total / np.maximum(weight, 0.1)


def _around(pixels: Array, margin: int, grid: Grid) -> Window:
    """The window that holds (2, n) rows and columns with a margin, cut to the grid but never empty."""

    def span(positions: Array, size: int) -> slice:
        start = min(max(int(positions.min()) - margin, 0), size - 1)
        stop = min(max(int(positions.max()) + margin + 1, 1), size)
        return slice(start, stop)

    return span(pixels[0], grid.height), span(pixels[1], grid.width)


@dataclass(frozen=True)
class WarpedBand:
    """A band as it appears on another grid."""

    band: Layer
    source: Grid  # the band's own grid, with its CRS filled in
    grid: Grid  # the grid on which the band appears
    smooth: bool  # whether its values may be averaged and interpolated, as codes may not
    fineness: float  # how many of the source's pixels fit along the side of one of the grid's

    @property
    def samples(self) -> int:
        """How many points are averaged along each side of a pixel. With one, a smooth band is interpolated."""
        return int(np.clip(round(self.fineness), 1, _MOST_SAMPLES)) if self.smooth else 1

    @property
    def label(self) -> str:
        return self.band.label

    def places(self, rows: Array, columns: Array) -> Array:
        """Convert fractional rows and columns of the grid to (2, n) fractional rows and columns of the source."""
        return self.source.locate(self.grid.centres(rows, columns), self.grid.crs)

    def read(self, window: Window, files: OpenFiles) -> Array:
        out = np.empty(window_shape(window))
        for part in Tiling(out.shape[0], out.shape[1], int(_POINTS**0.5) // self.samples):
            rows, columns = np.mgrid[shifted(part, window)].reshape(2, -1)
            out[part] = self._values(rows, columns, files).reshape(out[part].shape)
        return out

    def _values(self, rows: Array, columns: Array, files: OpenFiles) -> Array:
        """Resample the band at pixels of the grid. A pixel has a value only if the source has one at its centre."""
        centres = self.places(rows, columns)
        if self.samples == 1:
            return sample(self.band, centres, files, bilinear=self.smooth)
        places = self._sample_places(rows, columns, centres)
        values = sample(self.band, places.reshape(2, -1), files).reshape(places.shape[1], -1)
        at_centre = values[0]
        valid = np.isfinite(values[1:])
        mean = np.where(valid, values[1:], 0).sum(axis=0) / np.maximum(valid.sum(axis=0), 1)
        return np.where(np.isfinite(at_centre) & valid.any(axis=0), mean, at_centre)

    def _sample_places(self, rows: Array, columns: Array, centres: Array) -> Array:
        """The (2, 1 + samples², n) places in the source of each pixel's centre, and of a lattice within the pixel.

        Within one pixel, the map from the grid to the source is taken to be linear.
        """
        step = 1 / _STEPS_PER_PIXEL
        stepped = np.array([self.places(rows + step, columns), self.places(rows, columns + step)])
        jacobians = _STEPS_PER_PIXEL * (stepped - centres)
        jacobians[~(np.abs(jacobians) < self.source.width / 2)] = 0  # across the seam of a global source
        along_side = (np.arange(self.samples) + 0.5) / self.samples - 0.5
        offsets = np.array([(0, 0), *itertools.product(along_side, repeat=2)])
        return centres[:, None] + np.einsum("sd,dan->asn", offsets, jacobians)

    def crop(self, window: Window) -> "WarpedBand":
        places = self.source.locate(self.grid.lattice(window), self.grid.crs)
        places = places[:, np.isfinite(places).all(axis=0)]
        if not places.size:
            return self
        # The window's edges may bulge between the lattice's points, so the margin includes two of its 32 intervals.
        margin = 3 + int(np.ptp(places, axis=1).max() / 16)
        return replace(self, band=self.band.crop(_around(places, margin, self.source)))

    def fingerprint(self) -> str:
        return digest(self.band.fingerprint(), self.source.to_record(), self.smooth)

    def files(self) -> list[Location]:
        return self.band.files()


def on_grid(band: Layer, source: Grid, grid: Grid, *, smooth: bool) -> Layer:
    """Put a band, whose own grid is `source`, on another grid.

    A `smooth` band is averaged where it is finer than the grid, and else interpolated. Any other band holds codes, and
    gives each pixel the value under its centre.
    """
    if grid.matches(source):
        return band
    shared = _shared_places(source, grid)
    if not shared.size:
        raise InputError(
            f"{band.label} covers no part of the map. It has {source}, and the map {grid}. Check their CRSs."
        )
    fineness = _fineness(source, grid, shared[:, [shared.shape[1] // 2]])
    return WarpedBand(band, source, grid, smooth, fineness)


def _shared_places(source: Grid, grid: Grid) -> Array:
    """The points of both grids' lattices that lie inside both, as (2, n) fractional rows and columns of `grid`."""
    places = np.hstack([grid.pixels(grid.lattice()), grid.locate(source.lattice(), source.crs)])
    in_source = source.holds(source.locate(grid.centres(places[0], places[1]), grid.crs))
    return places[:, grid.holds(places) & in_source]


def _fineness(source: Grid, grid: Grid, place: Array) -> float:
    """The square root of the number of the source's pixels in a pixel of `grid`, at one (2, 1) row and column."""
    step = 1 / _STEPS_PER_PIXEL
    rows, columns = place + np.array([[0, step, 0], [0, 0, step]])
    in_source = source.locate(grid.centres(rows, columns), grid.crs)
    differences = np.nan_to_num(in_source[:, 1:] - in_source[:, :1])
    return float(_STEPS_PER_PIXEL * np.sqrt(abs(np.linalg.det(differences))))
