"""The work that maps one tile."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ppdist.core.jit import Array
from ppdist.io.rasters.grid import Grid, Window
from ppdist.io.rasters.stack import RasterStack
from ppdist.io.stores.maps.map_store import MapWriter
from ppdist.io.stores.maps.map_warnings import put_warnings
from ppdist.io.stores.maps.tile_records import TileCounts
from ppdist.jobs.mapping.recipe import Recipe
from ppdist.prediction.base import BasePredictor
from ppdist.prediction.checks.plausibility import Plausibility
from ppdist.prediction.outputs.reducers import blank_undefined
from ppdist.prediction.request import PredictionRequest
from ppdist.prepare.groupings import new_group_warnings
from ppdist.prepare.pixels.sites import TileSites


@dataclass(frozen=True)
class TileMapping:
    """The `TileWork` of a map, which predicts and stores each tile."""

    recipe: Recipe
    stack: RasterStack
    writer: MapWriter

    def crop(self, window: Window) -> "TileMapping":
        return replace(self, stack=self.stack.crop(window))

    def __call__(self, number: int, window: Window) -> tuple[None, bool]:
        layout = self.writer.layout
        values = None  # which it stays if the tile has no valid pixel
        counts = TileCounts()  # each is the highest at any time
        warnings: set[str] = set()
        for time in range(len(layout.times) or 1):
            tile = self.stack.at(time).read(window, warnings)
            if tile is None:
                continue
            request, predictor = self.recipe.predictors()[time]
            bands, at_time = predict_tile(
                request, predictor, tile, window, self.stack.grid, self.recipe.plausibility, warnings
            )
            counts = TileCounts(*map(max, counts, at_time))
            if not layout.times:
                values = bands
                continue
            if values is None:
                values = np.full((len(layout.bands), *bands.shape[1:]), np.nan, np.float32)
            values[layout.bands_at(time)] = bands
        put_warnings(self.writer.store, warnings)
        self.writer.put_tile(number, values, counts)
        return None, values is not None


def predict_tile(
    request: PredictionRequest,
    predictor: BasePredictor,
    tile: xr.Dataset,
    window: Window,
    grid: Grid,
    plausibility: Plausibility,
    warnings: set[str],
) -> tuple[Array, TileCounts]:
    """The (bands, rows, columns) of a tile at one time, and the counts of its pixels by what became of them."""
    layout = predictor.layout
    tile_sites = TileSites(request, tile, window, grid)
    bands = np.full((len(layout.bands), *tile_sites.valid.shape), np.nan, dtype=np.float32)
    extrapolated = 0
    outside = 0
    inapplicable = 0
    for block in tile_sites.blocks():
        sites = block.sites
        assert sites.extrapolated is not None and sites.outside is not None
        warnings |= new_group_warnings(request, sites)
        block.put(predictor.predict(sites, np.float32), bands)
        extrapolated += int(np.count_nonzero(sites.extrapolated))
        outside += int(np.count_nonzero(sites.outside))
        inapplicable += 0 if sites.dissimilarity is None else int(np.count_nonzero(sites.dissimilarity[:, 1]))
    mapped, underived = blank_undefined(bands, layout, len(request.derived))
    absurd = plausibility.absurd_sites(layout, bands.reshape(len(bands), -1))
    return bands, TileCounts(
        mapped_pixels=int(np.count_nonzero(mapped)),
        undefined_pixels=int(np.count_nonzero(tile_sites.valid) - np.count_nonzero(mapped)),
        extrapolated_pixels=extrapolated,
        underived_pixels=int(np.count_nonzero(underived)),
        outside_pixels=outside,
        absurd_pixels=int(np.count_nonzero(absurd)),
        inapplicable_pixels=inapplicable,
    )
