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
from ppdist.io.rasters.grid import Grid, Tiling, Window, shifted
from ppdist.io.rasters.layers import Layer
from ppdist.io.rasters.readers.gdal import OpenFiles

_BLOCK = 1024  # pixels of the source that are read at a time, along each side
_MOST_SAMPLES = 16  # along each side of a pixel that is averaged
_POINTS = 2**19


def sample(band: Layer, pixels: Array, files: OpenFiles, *, bilinear: bool = False) -> Array:
    """Read a band at (2, n) fractional rows and columns. A place has a value only if the pixel that it is in has one.

    A place on the border between two pixels is in the later one, and a place on the raster's far edge is in the last.
    """
    grid, pixels = band.grid, np.nan_to_num(pixels, nan=-9.0).clip(-9, 2.0**40).round(6)
    on_far_edge = pixels + 0.5 == np.array([[grid.height], [grid.width]])
    rows, columns = nearest = np.floor(pixels + 0.5).astype(np.int64) - on_far_edge
    inside = np.flatnonzero((rows >= 0) & (rows < grid.height) & (columns >= 0) & (columns < grid.width))
    blocks, values = rows[inside] // _BLOCK * grid.width + columns[inside] // _BLOCK, np.full(len(rows), np.nan)
    order = np.argsort(blocks, kind="stable")
    for members in np.split(inside[order], np.flatnonzero(np.diff(blocks[order])) + 1) if len(inside) else ():
        window = _around(nearest[:, members], 1, grid)
        block, corner = band.read(window, files), np.array([[window[0].start], [window[1].start]])
        found = block[*(nearest[:, members] - corner)]
        if bilinear:
            valid, at = np.isfinite(block), pixels[:, members] - corner
            total, weight = (
                scipy.ndimage.map_coordinates(each, at, order=1, mode="nearest")
                for each in (np.where(valid, block, 0), 1.0 * valid)
            )
            found = np.where(np.isfinite(found), total / np.maximum(weight, 0.1), np.nan)
        values[members] = found
    return values


def _around(pixels: Array, margin: int, grid: Grid) -> Window:
    rows, columns = (
        slice(*np.clip([int(axis.min()) - margin, int(axis.max()) + margin + 1], [0, 1], [size - 1, size]).tolist())
        for axis, size in zip(pixels, (grid.height, grid.width), strict=True)
    )
    return rows, columns


@dataclass(frozen=True)
class WarpedBand:
    """A band as it appears on another grid."""

    band: Layer
    source: Grid  # the band's own, with its CRS filled in
    grid: Grid
    smooth: bool
    fineness: float  # how many of the source's pixels fit along the side of one of the grid's

    @property
    def samples(self) -> int:
        """How many points are averaged along each side of a pixel. With one, a smooth band is interpolated."""
        return int(np.clip(round(self.fineness), 1, _MOST_SAMPLES)) if self.smooth else 1

    @property
    def label(self) -> str:
        return self.band.label

    def places(self, rows: Array, columns: Array) -> Array:
        """The fractional rows and columns in the source of these in the grid."""
        return self.source.locate(self.grid.centres(rows, columns), self.grid.crs)

    def read(self, window: Window, files: OpenFiles) -> Array:
        out = np.empty([part.stop - part.start for part in window])
        for part in Tiling(out.shape[0], out.shape[1], int(_POINTS**0.5) // self.samples):
            rows, columns = np.mgrid[shifted(part, window)].reshape(2, -1)
            out[part] = self._values(rows, columns, files).reshape(out[part].shape)
        return out

    def _values(self, rows: Array, columns: Array, files: OpenFiles) -> Array:
        centres = self.places(rows, columns)
        if self.samples == 1:
            return sample(self.band, centres, files, bilinear=self.smooth)
        steps = 100 * (np.array([self.places(rows + 0.01, columns), self.places(rows, columns + 0.01)]) - centres)
        steps[~(np.abs(steps) < self.source.width / 2)] = 0  # across the seam of a global source
        offsets = np.array([(0, 0), *itertools.product((np.arange(self.samples) + 0.5) / self.samples - 0.5, repeat=2)])
        places = centres[:, None] + np.einsum("sd,dan->asn", offsets, steps)
        middle, *_ = values = sample(self.band, places.reshape(2, -1), files).reshape(len(offsets), -1)
        valid = np.isfinite(values[1:])
        mean = np.where(valid, values[1:], 0).sum(axis=0) / np.maximum(valid.sum(axis=0), 1)
        return np.where(np.isfinite(middle) & valid.any(axis=0), mean, middle)

    def crop(self, window: Window) -> "WarpedBand":
        places = self.source.locate(self.grid.lattice(window), self.grid.crs)
        if not (places := places[:, np.isfinite(places).all(axis=0)]).size:
            return self
        return replace(
            self, band=self.band.crop(_around(places, 3 + int(np.ptp(places, axis=1).max() / 16), self.source))
        )

    def fingerprint(self) -> str:
        return digest(self.band.fingerprint(), self.source.to_record(), self.smooth)

    def files(self) -> list[Location]:
        return self.band.files()


def on_grid(band: Layer, source: Grid, grid: Grid, *, smooth: bool) -> Layer:
    """A `smooth` band is averaged where it is finer than the grid, and else interpolated. Codes take the nearest."""
    if grid.matches(source):
        return band
    shared = np.hstack([grid.pixels(grid.lattice()), grid.locate(source.lattice(), source.crs)])
    shared = shared[:, grid.holds(shared) & source.holds(source.locate(grid.centres(*shared), grid.crs))]
    if not shared.size:
        raise InputError(
            f"{band.label} covers no part of the map. It has {source}, and the map {grid}. Check their CRSs."
        )
    corner = shared[:, [shared.shape[1] // 2]] + [[0, 0.01, 0], [0, 0, 0.01]]
    places = source.locate(grid.centres(*corner), grid.crs)
    fineness = 100 * np.sqrt(abs(np.linalg.det(np.nan_to_num(places[:, 1:] - places[:, :1]))))
    return WarpedBand(band, source, grid, smooth, float(fineness))
