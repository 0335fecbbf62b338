"""What a worker does with one tile: its predictor, its pixels' terms, and the task that maps it."""

import functools
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from ppdist.axes.space import convert
from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.io.rasters.grid import Grid, Window
from ppdist.io.rasters.stack import BEFORE, RasterStack
from ppdist.io.stores.maps.map_store import MapWriter, TileCounts
from ppdist.io.stores.maps.map_warnings import put_warnings
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.stores.store import Store
from ppdist.model.frozen import FrozenModel
from ppdist.prediction.checks.plausibility import Plausibility
from ppdist.prediction.interpolation.over_space import LARGEST, Locate
from ppdist.prediction.outputs.derived import Derived
from ppdist.prediction.outputs.extras import Extras
from ppdist.prediction.outputs.reducers import blank_undefined
from ppdist.prediction.request import CORRELATION, KNOTS, PredictionRequest, Terms
from ppdist.prediction.sampling import Sampling
from ppdist.prediction.simulation.pathwise import Joining
from ppdist.prediction.timed import predictors_of
from ppdist.prepare.raster_categories import in_words


@dataclass(frozen=True)
class Recipe:
    """Says how to make the predictor. It travels with every tile, and each worker follows it once."""

    posterior: Store
    fingerprint: str
    quantity: str
    derived: tuple[Derived, ...]
    extras: Extras
    times: tuple[float, ...]
    change: bool
    draws: int
    seed: int
    exact: bool = False
    spacing: float | None = None  # of the pixels, if a draw is to hold for all of them together
    plausibility: Plausibility = field(default_factory=Plausibility)

    @classmethod
    def of(cls, fit: StoredFit, request: PredictionRequest, draws: int, seed: int, **options: Any) -> "Recipe":
        what = request.quantity, request.derived, request.extras, request.times, request.change
        return cls(fit.store, fit.fingerprint, *what, draws, seed, **options)

    def predictors(self) -> list[tuple[PredictionRequest, Sampling]]:
        """For each slice."""
        with _building:
            return _follow(self)


_building = threading.Lock()


@functools.lru_cache(maxsize=2)
def _follow(recipe: Recipe) -> list[tuple[PredictionRequest, Sampling]]:
    fit = StoredFit.open(recipe.posterior)
    if fit.fingerprint != recipe.fingerprint:
        raise InputError(f"{recipe.posterior.location} has changed since it was opened. Open it again.")
    request = PredictionRequest(fit.model, recipe.quantity, recipe.derived, recipe.extras, recipe.times, recipe.change)
    joining = (
        None if recipe.spacing is None or recipe.quantity in (CORRELATION, KNOTS) else _joining(fit, recipe.spacing)
    )
    return predictors_of(request, fit.draws.thin(recipe.draws), seed=recipe.seed, exact=recipe.exact, joining=joining)


def _joining(fit: StoredFit, spacing: float) -> Joining | None:
    """What the estimate has absorbed can be told only for one time, fixed knots and one A."""
    model, variation = fit.model, fit.model.variation
    if not model.process.keeps_residual or model.averages_residual:
        return None
    unknown = fit.confidential or model.clock or variation.moves_knots or variation.local_covariance
    if unknown or not model.process.has_white_residual:
        return Joining(spacing)
    return Joining(spacing, (fit.columns.sites(model), fit.columns.outcomes(model)))


def map_tile(recipe: Recipe, stack: RasterStack, window: Window, writer: MapWriter, number: int) -> None:
    """Predict and store one tile. `window` is where it is on the stack's grid, which may be larger than the map."""
    layout, values, counts, warnings = writer.layout, None, TileCounts(), set[str]()
    for k in range(len(layout.times) or 1):
        if (tile := stack.at(k).read(window, warnings)) is None:
            continue
        own, found = predict_tile(*recipe.predictors()[k], tile, window, stack.grid, recipe.plausibility)
        if not layout.times:
            values, counts = own, found
            break
        if values is None:
            values = np.full((len(layout.bands), *own.shape[1:]), np.nan, np.float32)
        values[layout.bands_at(k)], counts = own, TileCounts(*map(max, counts, found))
    put_warnings(writer.store, warnings)
    writer.put_tile(number, values, counts)


def predict_tile(
    request: PredictionRequest,
    predictor: Sampling,
    tile: xr.Dataset,
    window: Window,
    grid: Grid,
    plausibility: Plausibility,
) -> tuple[Array, TileCounts]:
    """The (bands, rows, columns) of a tile at one time, and the counts of its pixels by what became of them."""
    top, left = (part.start for part in window)
    valid, reduced = np.isfinite(next(iter(tile.data_vars.values())).to_numpy()), len(predictor.layout.bands)
    values = np.full((reduced + request.extras.outside, *valid.shape), np.nan, dtype=np.float32)
    extrapolated = outside = 0
    for strip in strips(request, tile, window, grid):
        rows, columns, locate = strip.rows, strip.columns, locator(request.model, grid)
        with np.errstate(over="ignore"):
            values[:reduced, rows, columns] = predictor.at_pixels(rows + top, columns + left, locate, strip.terms)
        values[reduced:, rows, columns] = strip.outside
        extrapolated += int(strip.extrapolated.sum())
        outside += int((strip.outside > 0).sum())
    mapped, underived = (int(flags.sum()) for flags in blank_undefined(values, request))
    absurd = int(plausibility.absurd_sites(predictor.layout, values[:reduced].reshape(reduced, -1)).sum())
    return values, TileCounts(mapped, int(valid.sum()) - mapped, extrapolated, underived, outside, absurd)


@dataclass(frozen=True)
class Strip:
    """The pixels that can be predicted in some rows of a tile."""

    rows: Array  # within the tile
    columns: Array
    terms: Terms
    extrapolated: Array  # whether a covariate is far outside the plots' range
    outside: Array  # how many covariates are at all outside it


def strips(
    request: PredictionRequest, tile: xr.Dataset, window: Window, grid: Grid, wanted: Array | bool = True
) -> Iterator[Strip]:
    """Go through a tile in strips, which bounds the design matrix. They end where the predictor's squares do."""
    layers = {str(name): layer.to_numpy() for name, layer in tile.data_vars.items()}
    valid = np.isfinite(next(iter(layers.values()))) & wanted
    top, left = (part.start for part in window)
    for start in range(-(top % LARGEST), len(valid), LARGEST):
        rows, columns = np.nonzero(valid[max(start, 0) : start + LARGEST])
        rows += max(start, 0)
        values = {name: layer[rows, columns] for name, layer in layers.items()}
        each = columns_at(request, values, rows + top, columns + left, grid, tile.attrs["words"])
        terms = terms_of(request, each, len(rows))
        extrapolated = np.max([request.far_outside(data, len(rows)) for data in each], axis=0)
        outside = np.max([request.outside(data, len(rows)) for data in each], axis=0)
        if (kept := terms.defined).any():
            yield Strip(rows[kept], columns[kept], terms[kept], extrapolated[kept], outside[kept])


def columns_at(
    request: PredictionRequest,
    values: dict[str, Array],
    rows: Array,
    columns: Array,
    grid: Grid,
    words: Mapping[str, Any],
) -> list[dict[str, Array]]:
    """The model's columns at pixels, from the rasters' `values` there. A change has them at both of its times."""
    model = request.model
    if set(request.columns) & set(model.coords) - set(values):
        values = model.coordinate_columns(convert(grid.centres(rows, columns), grid.crs, model.space.crs)) | values
    each = _at_times(request, values, len(rows))
    return [data | {name: in_words(data[name], levels) for name, levels in words.items()} for data in each]


def terms_of(request: PredictionRequest, each: list[dict[str, Array]], count: int) -> Terms:
    """The terms of `count` pixels, from what `columns_at` gives for them."""
    *before, terms = (request.terms(data, count) for data in each)
    return replace(terms, before=next(iter(before), None))


def _at_times(request: PredictionRequest, data: dict[str, Array], count: int) -> list[dict[str, Array]]:
    """The columns at the subject's time, and before them those at the first time of a change."""
    if (clock := request.model.clock) is None:
        return [data]
    before = {name: data[key] for name in data if (key := BEFORE.format(name)) in data}
    each = [data | before, data] if request.change else [data]
    return [
        own | {clock.column: np.full(count, time)} for own, time in zip(each, clock.snapped(request.times), strict=True)
    ]


def locator(model: FrozenModel, grid: Grid) -> Locate:
    return lambda rows, columns: model.space.embed(convert(grid.centres(rows, columns), grid.crs, model.space.crs))
