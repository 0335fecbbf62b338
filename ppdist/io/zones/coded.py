"""Zones that are given as a raster of codes."""

import math
from dataclasses import dataclass

import numpy as np

from ppdist.axes.space import same_crs
from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.io.rasters.grid import Grid, Tiling, Window, shifted, window_shape
from ppdist.io.rasters.layers import Layer
from ppdist.io.rasters.readers.gdal import OpenFiles
from ppdist.io.rasters.warping import WarpedBand, sample
from ppdist.io.zones.shares import Shares, concatenate_shares

_PIECES = 2**19  # about this many pieces of pixels are looked up at a time, a round number that bounds the memory
# Where the grids are not parallel, this many pieces span the side of one of the raster's pixels. More would make the
# shares more exact, at a cost that grows with the square.
_OVERSAMPLING = 2
_FINER = 1.01  # a raster is finer than the map if its `fineness` exceeds this, which allows 1% for distortion
_NUDGE = 1e-3  # a window's corner is located from this far inside it, in pixels, to stay on its side of a seam


@dataclass(frozen=True)
class CodedZones:
    """Zones whose keys are the whole numbers of a `band` on the map's grid. Without a band, everything is zone 0."""

    band: Layer | None

    def crop(self, window: Window) -> "CodedZones":
        return CodedZones(self.band and self.band.crop(window))

    def fingerprint(self) -> str:
        return "" if self.band is None else self.band.fingerprint()

    def holding(self, window: Window, positions: Array) -> tuple[Array, Array]:
        """A point is in the zone that has most of its pixel."""
        keys, pixels, shares = self.shares(window)
        height, width = window_shape(window)
        entries = np.full(height * width, -1)
        order = np.argsort(shares, kind="stable")
        entries[pixels[order]] = order
        rows, columns = np.floor(positions + 0.5).astype(int) - [[window[0].start], [window[1].start]]
        own = entries[rows.clip(0, height - 1) * width + columns.clip(0, width - 1)]
        return np.flatnonzero(own >= 0), keys[own[own >= 0]]

    def shares(self, window: Window) -> Shares:
        """Put each pixel in the zone under its centre, or divide it among zones if the raster is finer than the map."""
        if self.band is None:
            count = math.prod(window_shape(window))
            return np.zeros(count, np.int64), np.arange(count), np.ones(count)
        with OpenFiles() as files:
            if isinstance(self.band, WarpedBand) and self.band.fineness > _FINER:
                codes, pixels, shares = _divided(self.band, window, files)
            else:
                codes = self.band.read(window, files).ravel()
                pixels = np.flatnonzero(np.isfinite(codes))
                codes = codes[pixels]
                shares = np.ones(len(pixels))
        wrong = (codes % 1 > 0) | (np.abs(codes) > 2**53)  # a float64 does not hold every whole number beyond that
        if wrong.any():
            raise InputError(
                f"{self.band.label} holds {codes[wrong][0]:.10g}, but zones' codes are whole numbers. If that marks a "
                f"gap, give `nodata={{'zones': {codes[wrong][0]:.10g}}}`."
            )
        return codes.astype(np.int64), pixels, shares


def _divided(band: WarpedBand, window: Window, files: OpenFiles) -> Shares:
    """Divide the pixels of a window among the zones of a finer raster, one tile at a time."""
    height, width = window_shape(window)
    side = max(int(math.sqrt(_PIECES) / (_OVERSAMPLING * band.fineness + 1)), 1)
    tiles = (shifted(tile, window) for tile in Tiling(height, width, side))
    return concatenate_shares([_divided_tile(band, tile, window, files) for tile in tiles])


def _divided_tile(band: WarpedBand, tile: Window, window: Window, files: OpenFiles) -> Shares:
    """Cut a tile's pixels into pieces that each lie in one zone, and add up the pieces' areas by zone and pixel.

    The pixels are numbered within the `window` that holds the tile.
    """
    height, width = window_shape(window)
    row_cuts, column_cuts = _cuts(band, tile)
    rows, columns = map(np.ravel, np.meshgrid(_middles(row_cuts), _middles(column_cuts), indexing="ij"))
    codes = sample(band.band, band.places(rows - 0.5, columns - 0.5), files)
    pixels = (rows.astype(np.int64) - window[0].start) * width + columns.astype(np.int64) - window[1].start
    areas = np.outer(np.diff(row_cuts), np.diff(column_cuts)).ravel()
    has_zone = np.isfinite(codes)
    zone_codes, zone_numbers = np.unique(codes[has_zone], return_inverse=True)
    # One integer stands for each pair of a zone and a pixel.
    pixel_count = height * width
    pairs, pair_numbers = np.unique(zone_numbers * pixel_count + pixels[has_zone], return_inverse=True)
    return zone_codes[pairs // pixel_count], pairs % pixel_count, np.bincount(pair_numbers, areas[has_zone])


def _middles(cuts: Array) -> Array:
    return (cuts[:-1] + cuts[1:]) / 2


def _cuts(band: WarpedBand, window: Window) -> list[Array]:
    """Where to cut the rows and the columns of a window, counted from the corner of the map's first pixel.

    Where the two grids are parallel, the cuts are the edges of both, and so the shares are exact. Else they are even.
    """
    if not _are_parallel(band.grid, band.source):
        count = math.ceil(_OVERSAMPLING * band.fineness)
        return [np.arange(span.start * count, span.stop * count + 1) / count for span in window]
    row, column = (np.array([span.start - 0.5 + _NUDGE]) for span in window)
    nudged_corner = band.places(row, column)[:, 0] + 0.5
    # These are the raster's rows in one row of the map, and its columns in one column. They may be negative.
    steps = band.grid.transform.e / band.source.transform.e, band.grid.transform.a / band.source.transform.a
    cuts = []
    for span, nudged, step in zip(window, nudged_corner, steps, strict=True):
        first = nudged - _NUDGE * step
        low, high = sorted([first, first + (span.stop - span.start) * step])
        edges = span.start + (np.arange(math.ceil(low), high) - first) / step
        cuts.append(np.union1d(np.arange(span.start, span.stop + 1), edges.round(6)))
    return cuts


def _are_parallel(first: Grid, second: Grid) -> bool:
    """Whether neither grid is rotated, and their CRSs are not known to differ."""
    if any(grid.transform.b or grid.transform.d for grid in (first, second)):
        return False
    return first.crs is None or second.crs is None or same_crs(first.crs, second.crs)
