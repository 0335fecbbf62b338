"""The task that reads, predicts and writes one tile."""

import functools
import threading
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.io.grid import Grid, Window
from ppdist.io.map_store import MapWriter, TileCounts
from ppdist.io.posterior_store import StoredFit
from ppdist.io.rasters import RasterStack
from ppdist.io.store import Store
from ppdist.model.space import convert
from ppdist.model.subject import Subject
from ppdist.prediction.patches import LARGEST
from ppdist.prediction.predictor import Predictor
from ppdist.prediction.reducers import blank_undefined


@dataclass(frozen=True)
class Recipe:
    """Says how to make the predictor. It travels with every tile, and each worker follows it once."""

    posterior: Store
    fingerprint: str
    quantity: str
    derived: tuple[tuple[str, str], ...]
    draws: int
    seed: int
    exact: bool


_building = threading.Lock()


@functools.lru_cache(maxsize=2)
def _follow(recipe: Recipe) -> Predictor:
    fit = StoredFit.open(recipe.posterior)
    if fit.fingerprint != recipe.fingerprint:
        raise InputError(f"{recipe.posterior.location} has changed since it was opened. Open it again.")
    draws = fit.draws.thin(recipe.draws)
    return Predictor(
        Subject.of(fit.model, recipe.quantity, dict(recipe.derived)), draws, seed=recipe.seed, exact=recipe.exact
    )


def map_tile(recipe: Recipe, stack: RasterStack, window: Window, writer: MapWriter, number: int) -> None:
    """`window` is where the tile is in the rasters, which bounds may make larger than the map."""
    tile = stack.read(window)
    if tile is None:
        writer.put_tile(number, None, TileCounts())
        return
    with _building:
        predictor = _follow(recipe)
    values, valid, wild = predict_tile(predictor, tile, window, stack.grid)
    mapped, underived = (int(flags.sum()) for flags in blank_undefined(values, predictor.subject))
    writer.put_tile(number, values, TileCounts(mapped, valid - mapped, wild, underived))


def predict_tile(predictor: Predictor, tile: xr.Dataset, window: Window, grid: Grid) -> tuple[Array, int, int]:
    """The map's values, the number of valid pixels, and that of those far outside the plots' covariates."""
    subject, model = predictor.subject, predictor.subject.model
    layers = {str(name): layer.to_numpy() for name, layer in tile.data_vars.items()}
    valid, wild = np.isfinite(next(iter(layers.values()))), 0
    values = np.full((len(predictor.layout.bands), *valid.shape), np.nan, dtype=np.float32)
    top, left = window[0].start, window[1].start

    def coordinates(rows: Array, columns: Array) -> Array:
        return convert(grid.centres(rows, columns), grid.crs, model.space.crs)

    def locate(rows: Array, columns: Array) -> Array:
        return model.space.embed(coordinates(rows, columns))

    # A strip at a time bounds the design matrix. Strips end where the predictor's squares do.
    for start in range(-(top % LARGEST), len(valid), LARGEST):
        rows, columns = np.nonzero(valid[max(start, 0) : start + LARGEST])
        rows += max(start, 0)
        data = {name: layer[rows, columns] for name, layer in layers.items()}
        if set(subject.columns) - set(data):
            data = model.coordinate_columns(coordinates(rows + top, columns + left)) | data
        terms = subject.terms(data, len(rows))
        defined = terms.defined
        wild += int((subject.far_outside(data, len(rows)) & defined).sum())
        rows, columns = rows[defined], columns[defined]
        with np.errstate(over="ignore"):
            values[:, rows, columns] = predictor.at_pixels(rows + top, columns + left, locate, terms[defined])
    return values, int(valid.sum()), wild
