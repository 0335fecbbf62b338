"""The two protocols of rasters: a layer that can be read by windows, and a band that a user's raster offers."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ppdist.core.jit import Array
from ppdist.io.files.location import Location
from ppdist.io.rasters.grid import Grid, Window

if TYPE_CHECKING:
    from ppdist.io.rasters.readers.gdal import OpenFiles

_FLOAT32_ERROR = 2.4e-7  # the relative error of four roundings to float32, of 2**-24 each
# Files declare the lowest and the highest float32, ±3.4e38, to any number of digits. All beyond this counts as those.
FLOAT32_END = 1e38


@dataclass(frozen=True)
class Packing:
    """The scale and offset that turn a raster's stored numbers into values in their true units."""

    scale: float = 1.0
    offset: float = 0.0

    def unpacked(self, stored: float) -> float:
        return stored * self.scale + self.offset

    def stored(self, values: Array) -> Array:
        return (values - self.offset) / self.scale

    def holds(self, values: Array, code: float) -> Array:
        """Flag the unpacked `values` that were stored as `code`, to the precision of a float32."""
        if abs(code) > FLOAT32_END:
            return np.asarray(self.stored(values) * np.sign(code) > FLOAT32_END)
        tolerance = _FLOAT32_ERROR * (abs(code * self.scale) + abs(self.offset))
        return np.asarray(np.abs(values - self.unpacked(code)) <= tolerance)


class Layer(Protocol):
    """Values on a grid, in their true units and with NaN where there is no data."""

    @property
    def label(self) -> str:
        """The name by which messages refer to it."""

    @property
    def grid(self) -> Grid: ...

    def read(self, window: Window, files: "OpenFiles") -> Array:
        """Read the (rows, columns) values of a window. Any files are opened through `files`."""

    def crop(self, window: Window) -> "Layer":
        """A layer that can read this window, and is cheap to send to a worker."""

    def fingerprint(self) -> str:
        """A digest that changes when the values do."""

    def files(self) -> list[Location]:
        """The files and stores that the values come from."""


class Band(Layer, Protocol):
    """A layer of a user's raster, with what the raster declares about it."""

    @property
    def description(self) -> str | None:
        """The band's own name, or the name of its variable."""

    @property
    def source_name(self) -> str | None:
        """The name of its file or array, if it is the only band there."""

    @property
    def packing(self) -> Packing:
        """How its stored numbers became the values that `read` returns."""

    @property
    def period(self) -> tuple[float, float] | None:
        """The start and the end of the time for which it holds, in years, if the raster gives bounds of its times."""

    def categories(self) -> dict[int, str]:
        """The names of its codes. It is empty unless the raster declares that the band holds categories."""
