"""Zones that are given as a raster of codes."""

import math
from dataclasses import dataclass

import numpy as np

from ppdist.axes.space import same_crs
from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.io.rasters.grid import Tiling, Window, shifted
from ppdist.io.rasters.layers import Layer
from ppdist.io.rasters.readers.gdal import OpenFiles
from ppdist.io.rasters.warping import WarpedBand, sample
from ppdist.io.zones.shares import Shares

_PIECES = 2**19  # of pixels, that are looked up at a time
_OVERSAMPLING = 2  # pieces along the side of one of the raster's pixels, where its grid is turned against the map's


@dataclass(frozen=True)
class CodedZones:
    """A raster of whole numbers on the map's grid. Without one, everything is zone 0."""

    band: Layer | None

    def crop(self, window: Window) -> "CodedZones":
        return CodedZones(self.band and self.band.crop(window))

    def shares(self, window: Window) -> Shares:
        """Each pixel is in the zone under its centre. But a raster that is finer than the map divides its pixels."""
        if self.band is None:
            count = math.prod(part.stop - part.start for part in window)
            return np.zeros(count, np.int64), np.arange(count), np.ones(count)
        with OpenFiles() as files:
            if isinstance(self.band, WarpedBand) and self.band.fineness > 1.01:
                codes, pixels, shares = _divided(self.band, window, files)
            else:
                codes = self.band.read(window, files).ravel()
                pixels = np.flatnonzero(np.isfinite(codes))
                codes, shares = codes[pixels], np.ones(len(pixels))
        if (wrong := (codes % 1 > 0) | (np.abs(codes) > 2**53)).any():
            raise InputError(
                f"{self.band.label} holds {codes[wrong][0]:.10g}, but zones' codes are whole numbers. If that marks a "
                f"gap, give --nodata zones={codes[wrong][0]:.10g}."
            )
        return codes.astype(np.int64), pixels, shares


def _divided(band: WarpedBand, window: Window, files: OpenFiles) -> tuple[Array, Array, Array]:
    """Cut the map's pixels into pieces that each lie in one zone, and add up the pieces' areas by pixel and zone."""
    height, width = (part.stop - part.start for part in window)
    side = max(int(math.sqrt(_PIECES) / (_OVERSAMPLING * band.fineness + 1)), 1)
    found = []
    for part in Tiling(height, width, side):
        row_cuts, column_cuts = _cuts(band, shifted(part, window))
        rows, columns = (
            np.ravel(each) for each in np.meshgrid(_middles(row_cuts), _middles(column_cuts), indexing="ij")
        )
        codes = sample(band.band, band.places(rows - 0.5, columns - 0.5), files)
        pixels = (rows.astype(np.int64) - window[0].start) * width + columns.astype(np.int64) - window[1].start
        areas = np.outer(np.diff(row_cuts), np.diff(column_cuts)).ravel()
        zoned = np.isfinite(codes)
        distinct, numbers = np.unique(codes[zoned], return_inverse=True)
        pairs, places = np.unique(numbers * height * width + pixels[zoned], return_inverse=True)
        found.append((distinct[pairs // (height * width)], pairs % (height * width), np.bincount(places, areas[zoned])))
    codes, pixels, shares = map(np.concatenate, zip(*found, strict=True))
    return codes, pixels, shares


def _middles(cuts: Array) -> Array:
    return (cuts[:-1] + cuts[1:]) / 2


def _cuts(band: WarpedBand, window: Window) -> list[Array]:
    """Where to cut the rows and the columns of a window, counted from the corner of the map's first pixel.

    Where the two grids are parallel, the cuts are the edges of both, and so the shares are exact. Else they are even.
    """
    own, source = band.grid, band.source
    is_upright = not any(each.transform.b or each.transform.d for each in (own, source))
    if not (is_upright and (own.crs is None or source.crs is None or same_crs(own.crs, source.crs))):
        count = math.ceil(_OVERSAMPLING * band.fineness)
        return [np.arange(part.start * count, part.stop * count + 1) / count for part in window]
    corner = band.places(*(np.array([part.start - 0.5 + 1e-3]) for part in window))[:, 0] + 0.5
    steps = own.transform.e / source.transform.e, own.transform.a / source.transform.a
    cuts = []
    for part, inside, step in zip(window, corner, steps, strict=True):
        first = inside - 1e-3 * step  # the corner itself could be on the far side of a global raster's seam
        low, high = sorted([first, first + (part.stop - part.start) * step])
        edges = part.start + (np.arange(math.ceil(low), high) - first) / step
        cuts.append(np.union1d(np.arange(part.start, part.stop + 1), edges.round(6)))
    return cuts
