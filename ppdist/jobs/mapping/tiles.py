"""The task that maps one tile."""

import numpy as np
import xarray as xr

from ppdist.core.jit import Array
from ppdist.io.rasters.grid import Grid, Window
from ppdist.io.rasters.stack import RasterStack
from ppdist.io.stores.maps.map_store import MapWriter
from ppdist.io.stores.maps.map_warnings import put_warnings
from ppdist.io.stores.maps.tile_records import TileCounts
from ppdist.jobs.mapping.recipe import Recipe
from ppdist.prediction.checks.plausibility import Plausibility
from ppdist.prediction.outputs.reducers import blank_undefined
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.sampling import BasePredictor
from ppdist.prepare.pixels.sites import TileSites


def map_tile(recipe: Recipe, stack: RasterStack, window: Window, writer: MapWriter, number: int) -> None:
    """Predict and store one tile. `window` is where it is on the stack's grid, which may be larger than the map."""
    layout = writer.layout
    values = None  # which it stays if the tile has no valid pixel
    counts = TileCounts()  # each is the highest at any time
    warnings: set[str] = set()
    for time in range(len(layout.times) or 1):
        tile = stack.at(time).read(window, warnings)
        if tile is None:
            continue
        request, predictor = recipe.predictors()[time]
        bands, time_counts = predict_tile(request, predictor, tile, window, stack.grid, recipe.plausibility)
        counts = TileCounts(*map(max, counts, time_counts))
        if not layout.times:
            values = bands
            continue
        if values is None:
            values = np.full((len(layout.bands), *bands.shape[1:]), np.nan, np.float32)
        values[layout.bands_at(time)] = bands
    put_warnings(writer.store, warnings)
    writer.put_tile(number, values, counts)


def predict_tile(
    request: PredictionRequest,
    predictor: BasePredictor,
    tile: xr.Dataset,
    window: Window,
    grid: Grid,
    plausibility: Plausibility,
) -> tuple[Array, TileCounts]:
    """The (bands, rows, columns) of a tile at one time, and the counts of its pixels by what became of them."""
    layout = predictor.layout
    tile_sites = TileSites(request, tile, window, grid)
    bands = np.full((len(layout.bands), *tile_sites.valid.shape), np.nan, dtype=np.float32)
    extrapolated = 0
    outside = 0
    for sites in tile_sites.strips():
        assert sites.extrapolated is not None and sites.outside is not None
        rows, columns = tile_sites.positions(sites)
        with np.errstate(over="ignore"):
            bands[:, rows, columns] = predictor.predict(sites)
        extrapolated += int(sites.extrapolated.sum())
        outside += int((sites.outside > 0).sum())
    mapped, underived = blank_undefined(bands, layout, len(request.derived))
    absurd = plausibility.absurd_sites(layout, bands.reshape(len(bands), -1))
    return bands, TileCounts(
        mapped_pixels=int(mapped.sum()),
        undefined_pixels=int(tile_sites.valid.sum() - mapped.sum()),
        extrapolated_pixels=extrapolated,
        underived_pixels=int(underived.sum()),
        outside_pixels=outside,
        absurd_pixels=int(absurd.sum()),
    )
