"""Zones that are given as a raster of codes."""

from dataclasses import dataclass

import numpy as np

from ppdist.errors import InputError
from ppdist.io.bands import Band
from ppdist.io.grid import Window
from ppdist.io.raster_files import OpenFiles
from ppdist.io.zones import Shares


@dataclass(frozen=True)
class CodedZones:
    """A raster of whole numbers. Without one, everything is zone 0."""

    band: Band | None

    def crop(self, window: Window) -> "CodedZones":
        return CodedZones(self.band and self.band.crop(window))

    def shares(self, window: Window) -> Shares:
        codes = np.zeros([part.stop - part.start for part in window]).ravel()
        if self.band is not None:
            with OpenFiles() as files:
                codes = self.band.read(window, files).ravel()
            if (wrong := (codes % 1 > 0) | (np.abs(codes) > 2**53)).any():
                raise InputError(f"{self.band.label} holds {codes[wrong][0]:g}, but zones' codes are whole numbers.")
        pixels = np.flatnonzero(np.isfinite(codes))
        return codes[pixels].astype(np.int64), pixels, np.ones(len(pixels))
