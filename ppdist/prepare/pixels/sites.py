"""From the values of a tile's rasters to the sites at its pixels."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ppdist.axes.space import convert
from ppdist.core.jit import Array
from ppdist.io.rasters.grid import Grid, Window
from ppdist.io.rasters.stack import BEFORE
from ppdist.prediction.integration.lattice import LARGEST_BLOCK
from ppdist.prediction.interpolation.over_space import LARGEST_SQUARE
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.sites import Pixels, Sites
from ppdist.prepare.raster_categories import in_words

_BLOCK_VALUES = 8_000_000  # of the design and the bands of the pixels that are predicted at a time: 64 MB


@dataclass(frozen=True)
class PixelReader:
    """Interprets the rasters' values at pixels of the map's grid, for one slice of a request."""

    request: PredictionRequest
    grid: Grid
    words: Mapping[str, Mapping[int, str]]  # for each category that was fitted with words, the level of each code

    def sites(self, rows: Array, columns: Array, values: dict[str, Array]) -> Sites:
        """The sites at these pixels, where the rasters have these `values`. Some of them may not be defined."""
        pixels = Pixels(rows, columns, self._locate)
        at_times = [self.request.sites_at(pixels, data) for data in self.data(rows, columns, values)]
        return at_times[1].since(at_times[0]) if self.request.change else at_times[0]

    def data(self, rows: Array, columns: Array, values: dict[str, Array]) -> list[dict[str, Array]]:
        """The model's columns at these pixels: one set of them, or for a change one at each of its times."""
        model = self.request.model
        if any(name in model.coords and name not in values for name in self.request.columns):
            values = model.coordinate_columns(self._coordinates(rows, columns)) | values
        return [
            data | {name: in_words(data[name], levels) for name, levels in self.words.items()}
            for data in self._at_times(values, len(rows))
        ]

    def _at_times(self, values: dict[str, Array], count: int) -> list[dict[str, Array]]:
        clock = self.request.model.clock
        if clock is None:
            return [values]
        earlier = {name: values[BEFORE.format(name)] for name in values if BEFORE.format(name) in values}
        at_times = [values | earlier, values] if self.request.change else [values]
        times = clock.snapped(self.request.times)
        return [data | {clock.column: np.full(count, time)} for data, time in zip(at_times, times, strict=True)]

    def _coordinates(self, rows: Array, columns: Array) -> Array:
        return convert(self.grid.centres(rows, columns), self.grid.crs, self.request.model.space.crs)

    def _locate(self, rows: Array, columns: Array) -> Array:
        return self.request.model.space.embed(self._coordinates(rows, columns))


@dataclass(frozen=True)
class PixelBlock:
    """The pixels that can be predicted in one part of a tile, row by row."""

    part: Window  # within the tile
    flags: Array  # for each pixel of that part, whether it is one of the sites
    sites: Sites

    def put(self, values: Array, layers: Array) -> None:
        """Write (..., sites) values at their pixels in (..., rows, columns) layers of the tile."""
        target = layers[..., *self.part]
        if len(self.sites) == self.flags.size:
            target[...] = values.reshape(target.shape)
            return
        for index in np.ndindex(target.shape[:-2]):
            target[index][self.flags] = values[index]


class TileSites:
    """The sites of one tile that has been read. `window` is its place on the `grid`."""

    def __init__(self, request: PredictionRequest, tile: xr.Dataset, window: Window, grid: Grid) -> None:
        self._reader = PixelReader(request, grid, tile.attrs["words"])
        self._layers = {str(name): layer.to_numpy() for name, layer in tile.data_vars.items()}
        self._corner = window[0].start, window[1].start
        self._side = block_side(request)
        self.valid = np.isfinite(next(iter(self._layers.values())))  # a gap in any raster is NaN in every layer

    def blocks(self, wanted: Array | bool = True) -> Iterator[PixelBlock]:
        """Yield the `wanted` pixels that can be predicted, in squares that are anchored to the grid."""
        chosen = self.valid & wanted
        spans = [_spans(start, length, self._side) for start, length in zip(self._corner, chosen.shape, strict=True)]
        for rows, columns in itertools.product(*spans):
            flags = chosen[rows, columns]
            if not flags.any():
                continue
            sites = self._reader.sites(*self._pixels((rows, columns), flags))
            defined = sites.defined
            if not defined.all():
                sites = sites[defined]
                flags = flags.copy()
                flags[flags.copy()] = defined
            if len(sites):
                yield PixelBlock((rows, columns), flags, sites)

    def data(self, chosen: Array) -> list[dict[str, Array]]:
        """What `PixelReader.data` gives for the flagged pixels of the tile."""
        height, width = chosen.shape
        return self._reader.data(*self._pixels((slice(0, height), slice(0, width)), chosen))

    def _pixels(self, part: Window, flags: Array) -> tuple[Array, Array, dict[str, Array]]:
        """The rows and columns on the grid, and the rasters' values, of the flagged pixels in a part of the tile."""
        is_whole = flags.all()

        def flagged(values: Array) -> Array:
            values = np.broadcast_to(values, flags.shape)
            return values.ravel() if is_whole else values[flags]

        rows, columns = (numbers + start for numbers, start in zip(np.ogrid[part], self._corner, strict=True))
        return flagged(rows), flagged(columns), {name: flagged(layer[part]) for name, layer in self._layers.items()}


def block_side(request: PredictionRequest) -> int:
    """The side of the squares of pixels that are predicted at a time, which bounds their design matrix and bands."""
    values = request.design_width * (1 + request.change) + len(request.reduction.layout.bands)
    side = LARGEST_BLOCK
    while side > LARGEST_SQUARE and side**2 * values > _BLOCK_VALUES:
        side //= 2
    return side


def _spans(start: int, length: int, side: int) -> list[slice]:
    """Cut a tile's rows or columns, which begin at `start` on the grid, at the multiples of `side`."""
    return [slice(max(first, 0), min(first + side, length)) for first in range(-(start % side), length, side)]
