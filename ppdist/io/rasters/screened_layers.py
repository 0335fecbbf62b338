"""A raster's band with its declared gaps and its sentinels taken out, before anything resamples it."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from ppdist.core.jit import Array
from ppdist.io.files.fingerprint import digest
from ppdist.io.files.location import Location
from ppdist.io.missing.sentinels import Screen, reaches, without
from ppdist.io.rasters.grid import Grid, Window, relative_to
from ppdist.io.rasters.layers import Band, Layer, Packing
from ppdist.io.rasters.readers.gdal import OpenFiles


@dataclass(frozen=True)
class ScreenedLayer:
    """A layer with NaN for the gaps that a `screen` finds in it.

    A pixel is judged by the plots and by its eight neighbours alone, so a map does not depend on its tiles. The
    neighbours keep true values: where the sea floor slopes through -999 m, those pixels lie beside -990 m.
    """

    layer: Layer
    packing: Packing
    screen: Screen

    @classmethod
    def of(cls, band: Band, screen: Screen) -> "ScreenedLayer":
        return cls(band, band.packing, screen)

    @property
    def label(self) -> str:
        return self.layer.label

    @property
    def grid(self) -> Grid:
        return self.layer.grid

    def read(self, window: Window, files: OpenFiles) -> Array:
        values = self._read_without_declared(window, files)
        if not self.screen.suspects(values, self.packing):
            return values
        wider = self._with_neighbours(window)
        inner = relative_to(window, wider)
        around = self._read_without_declared(wider, files)
        suspects = self.screen.suspects(around, self.packing)
        rest = self.packing.stored(without(around, suspects))
        for sentinel in suspects:
            if not (sentinel.is_certain or self.screen.plot_range or (np.abs(rest) > 0).any()):
                continue  # it is the only value but zero, as in a mask of 0 and 255
            is_plausible = scipy.ndimage.maximum_filter(reaches(rest, sentinel.code), size=3, mode="constant")
            gaps = (sentinel.places & ~is_plausible)[inner]
            if not gaps.any():
                continue
            others = "the plots' values" if self.screen.plot_range else "its other values"
            files.warnings.add(f"{self.label} holds {sentinel.message(self.screen.name, others)}")
            if sentinel.is_certain:
                values = np.where(gaps, np.nan, values)
        return values

    def _read_without_declared(self, window: Window, files: OpenFiles) -> Array:
        return self.screen.without_declared(self.layer.read(window, files), self.packing)

    def _with_neighbours(self, window: Window) -> Window:
        """Widen a window by one pixel on each side, as far as the grid reaches."""
        rows, columns = window
        return (
            slice(max(rows.start - 1, 0), min(rows.stop + 1, self.grid.height)),
            slice(max(columns.start - 1, 0), min(columns.stop + 1, self.grid.width)),
        )

    def crop(self, window: Window) -> "ScreenedLayer":
        return replace(self, layer=self.layer.crop(self._with_neighbours(window)))

    def fingerprint(self) -> str:
        fingerprint = self.layer.fingerprint()
        return fingerprint if self.screen.declared == () else digest(fingerprint, self.screen.declared)

    def files(self) -> list[Location]:
        return self.layer.files()
