"""From the values of a tile's rasters to the sites at its pixels."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ppdist.axes.space import convert
from ppdist.core.jit import Array
from ppdist.io.rasters.grid import Grid, Window
from ppdist.io.rasters.stack import BEFORE
from ppdist.prediction.interpolation.over_space import LARGEST_SQUARE
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.sites import Pixels, Sites
from ppdist.prepare.raster_categories import in_words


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


class TileSites:
    """The sites of one tile that has been read. `window` is its place on the `grid`."""

    def __init__(self, request: PredictionRequest, tile: xr.Dataset, window: Window, grid: Grid) -> None:
        self._reader = PixelReader(request, grid, tile.attrs["words"])
        self._layers = {str(name): layer.to_numpy() for name, layer in tile.data_vars.items()}
        self._top = window[0].start
        self._left = window[1].start
        self.valid = np.isfinite(next(iter(self._layers.values())))  # a gap in any raster is NaN in every layer

    def strips(self, wanted: Array | bool = True) -> Iterator[Sites]:
        """Yield the `wanted` pixels that can be predicted, in strips of rows.

        That bounds the design matrix. The strips end where the squares of interpolation do.
        """
        chosen = self.valid & wanted
        for start in range(-(self._top % LARGEST_SQUARE), len(chosen), LARGEST_SQUARE):
            first_row = max(start, 0)
            rows, columns = np.nonzero(chosen[first_row : start + LARGEST_SQUARE])
            rows += first_row
            sites = self._reader.sites(rows + self._top, columns + self._left, self._values(rows, columns))
            defined = sites.defined
            if defined.any():
                yield sites[defined]

    def positions(self, sites: Sites) -> tuple[Array, Array]:
        """The rows and columns of a strip's pixels within the tile."""
        assert sites.pixels is not None
        return sites.pixels.rows - self._top, sites.pixels.columns - self._left

    def data(self, chosen: Array) -> list[dict[str, Array]]:
        """What `PixelReader.data` gives for the flagged pixels of the tile."""
        rows, columns = np.nonzero(chosen)
        return self._reader.data(rows + self._top, columns + self._left, self._values(rows, columns))

    def _values(self, rows: Array, columns: Array) -> dict[str, Array]:
        return {name: layer[rows, columns] for name, layer in self._layers.items()}
