"""What a worker does with one tile: its predictor, its pixels' terms, and the task that maps it."""

import functools
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.io.grid import Grid, Window
from ppdist.io.map_store import MapWriter, TileCounts
from ppdist.io.posterior_store import StoredFit
from ppdist.io.rasters import BEFORE, RasterStack
from ppdist.io.store import Store
from ppdist.model.derived import Derived
from ppdist.model.extras import Extras
from ppdist.model.frozen import FrozenModel
from ppdist.model.space import convert
from ppdist.model.subject import CORRELATION, KNOTS, Subject, Terms
from ppdist.prediction.jointly import Joining
from ppdist.prediction.patches import LARGEST, Locate
from ppdist.prediction.reducers import blank_undefined
from ppdist.prediction.sampling import Sampling
from ppdist.prediction.timed import predictors_of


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

    @classmethod
    def of(cls, fit: StoredFit, subject: Subject, draws: int, seed: int, **options: Any) -> "Recipe":
        what = subject.quantity, subject.derived, subject.extras, subject.times, subject.change
        return cls(fit.store, fit.fingerprint, *what, draws, seed, **options)

    def predictors(self) -> list[tuple[Subject, Sampling]]:
        """For each slice."""
        with _building:
            return _follow(self)


_building = threading.Lock()


@functools.lru_cache(maxsize=2)
def _follow(recipe: Recipe) -> list[tuple[Subject, Sampling]]:
    fit = StoredFit.open(recipe.posterior)
    if fit.fingerprint != recipe.fingerprint:
        raise InputError(f"{recipe.posterior.location} has changed since it was opened. Open it again.")
    subject = Subject(fit.model, recipe.quantity, recipe.derived, recipe.extras, recipe.times, recipe.change)
    joining = (
        None if recipe.spacing is None or recipe.quantity in (CORRELATION, KNOTS) else _joining(fit, recipe.spacing)
    )
    return predictors_of(subject, fit.draws.thin(recipe.draws), seed=recipe.seed, exact=recipe.exact, joining=joining)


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
    """`window` is where the tile is on the stack's grid, which bounds may make larger than the map."""
    layout, values, counts = writer.layout, None, TileCounts()
    for k in range(len(layout.times) or 1):
        if (tile := stack.at(k).read(window)) is None:
            continue
        own, found = predict_tile(*recipe.predictors()[k], tile, window, stack.grid)
        if not layout.times:
            values, counts = own, found
            break
        if values is None:
            values = np.full((len(layout.bands), *own.shape[1:]), np.nan, np.float32)
        values[layout.bands_at(k)], counts = own, TileCounts(*map(max, counts, found))
    writer.put_tile(number, values, counts)


def predict_tile(
    subject: Subject, predictor: Sampling, tile: xr.Dataset, window: Window, grid: Grid
) -> tuple[Array, TileCounts]:
    top, left = (part.start for part in window)
    valid, reduced = np.isfinite(next(iter(tile.data_vars.values())).to_numpy()), len(predictor.layout.bands)
    values = np.full((reduced + subject.extras.outside, *valid.shape), np.nan, dtype=np.float32)
    extrapolated = outside = 0
    for strip in strips(subject, tile, window, grid):
        rows, columns, locate = strip.rows, strip.columns, locator(subject.model, grid)
        with np.errstate(over="ignore"):
            values[:reduced, rows, columns] = predictor.at_pixels(rows + top, columns + left, locate, strip.terms)
        values[reduced:, rows, columns] = strip.outside
        extrapolated, outside = extrapolated + int(strip.extrapolated.sum()), outside + int((strip.outside > 0).sum())
    mapped, underived = (int(flags.sum()) for flags in blank_undefined(values, subject))
    return values, TileCounts(mapped, int(valid.sum()) - mapped, extrapolated, underived, outside)


@dataclass(frozen=True)
class Strip:
    """Pixels that can be predicted."""

    rows: Array  # within the tile
    columns: Array
    terms: Terms
    extrapolated: Array
    outside: Array


def strips(
    subject: Subject, tile: xr.Dataset, window: Window, grid: Grid, wanted: Array | bool = True
) -> Iterator[Strip]:
    """One at a time bounds the design matrix. They end where the predictor's squares do."""
    layers = {str(name): layer.to_numpy() for name, layer in tile.data_vars.items()}
    valid = np.isfinite(next(iter(layers.values()))) & wanted
    model = subject.model
    top, left = (part.start for part in window)
    for start in range(-(top % LARGEST), len(valid), LARGEST):
        rows, columns = np.nonzero(valid[max(start, 0) : start + LARGEST])
        rows += max(start, 0)
        data = {name: layer[rows, columns] for name, layer in layers.items()}
        if set(subject.columns) & set(model.coords) - set(data):
            xy = convert(grid.centres(rows + top, columns + left), grid.crs, model.space.crs)
            data = model.coordinate_columns(xy) | data
        each = _at_times(subject, data, len(rows))
        *before, terms = (subject.terms(own, len(rows)) for own in each)
        terms = replace(terms, before=next(iter(before), None))
        flags = [
            np.max([check(own, len(rows)) for own in each], axis=0) for check in (subject.far_outside, subject.outside)
        ]
        if (kept := terms.defined).any():
            yield Strip(rows[kept], columns[kept], terms[kept], flags[0][kept], flags[1][kept])


def _at_times(subject: Subject, data: dict[str, Array], count: int) -> list[dict[str, Array]]:
    """The columns at the subject's time, and before them those at the first time of a change."""
    if (clock := subject.model.clock) is None:
        return [data]
    before = {name: data[key] for name in data if (key := BEFORE.format(name)) in data}
    each = [data | before, data] if subject.change else [data]
    return [
        own | {clock.column: np.full(count, time)} for own, time in zip(each, clock.snapped(subject.times), strict=True)
    ]


def locator(model: FrozenModel, grid: Grid) -> Locate:
    return lambda rows, columns: model.space.embed(convert(grid.centres(rows, columns), grid.crs, model.space.crs))
