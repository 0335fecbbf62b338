"""The task that sums one tile's draws over its zones."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from ppdist.core.jit import Array
from ppdist.io.rasters.grid import Grid, Window
from ppdist.io.rasters.stack import RasterStack
from ppdist.io.zones.shares import Zones
from ppdist.jobs.mapping.tiles import Recipe, Strip, columns_at, locator, strips
from ppdist.model.formula.levels import positions_of
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.sampling import Sampling

_MOST_NAMED = 5  # unseen classes of a covariate, from one tile


@dataclass(frozen=True)
class Sums:
    """The sums of one zone. All but the first two count pixels, each by its share in the zone."""

    totals: Array  # (outcomes, draws)
    area: float = 0.0  # that is mapped
    all_pixels: float = 0.0  # mapped or not
    mapped: float = 0.0
    outside: float = 0.0  # mapped, with a covariate outside the plots' range
    extrapolated: float = 0.0  # mapped, with a covariate far outside it
    unseen: float = 0.0  # not mapped, because of a class or a region that no plot had
    undefined: float = 0.0  # not mapped, because of a value that a transform, an exposure or trials forbid

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))


@dataclass
class Findings:
    """What a part of the map adds to the totals, and what a user should be told of it."""

    sums: dict[int, Sums] = field(default_factory=dict)  # by each zone's key
    warnings: set[str] = field(default_factory=set)
    unseen: set[str] = field(default_factory=set)  # such as "cover=3"

    def add(self, other: "Findings") -> None:
        for key, sums in other.sums.items():
            self.sums[key] = self.sums[key] + sums if key in self.sums else sums
        self.warnings |= other.warnings
        self.unseen |= other.unseen


def sum_tile(recipe: Recipe, stack: RasterStack, zones: Zones, window: Window, unit: float) -> Findings:
    """Sum a tile's pixels over the zones that they are in. `unit` is that of areas, in square metres."""
    found = Findings()
    height, width = (part.stop - part.start for part in window)
    keys, pixels, shares = zones.shares(window)
    kept = np.broadcast_to(stack.unmasked(window, found.warnings), (height, width)).ravel()[pixels]
    if not kept.any():
        return found
    keys, places = np.unique(keys[kept], return_inverse=True)
    inside = csr_array((shares[kept], (pixels[kept], places)), shape=(height * width, len(keys)))
    ((request, predictor),) = recipe.predictors()
    totals = np.zeros((len(keys), len(predictor.layout.labels) or 1, recipe.draws))
    area, mapped, outside, extrapolated, unseen, undefined = layers = np.zeros((6, height, width))
    if (tile := stack.read(window, found.warnings)) is not None:
        wanted = np.diff(inside.indptr).reshape(height, width) > 0
        for strip in strips(request, tile, window, stack.grid, wanted):
            at = strip.rows, strip.columns
            area[at] = stack.grid.areas(strip.rows + window[0].start, strip.columns + window[1].start) / unit
            mapped[at] = 1
            outside[at] = strip.outside > 0
            extrapolated[at] = strip.extrapolated
            own = inside[strip.rows * width + strip.columns]
            _add_strip(totals, request, predictor, strip, own, area[at], window, stack.grid)
        left_out = wanted & np.isfinite(next(iter(tile.data_vars.values())).to_numpy()) & (mapped == 0)
        unseen[left_out] = _unseen(request, tile, left_out, window, stack.grid, found.unseen)
        undefined[left_out] = 1 - unseen[left_out]
    counts = inside.T @ layers.reshape(len(layers), -1).T
    for key, own_totals, whole, row in zip(keys.tolist(), totals, inside.sum(axis=0), counts.tolist(), strict=True):
        found.sums[key] = Sums(own_totals, row[0], float(whole), *row[1:])
    return found


def _add_strip(
    totals: Array,
    request: PredictionRequest,
    predictor: Sampling,
    strip: Strip,
    shares: csr_array,
    areas: Array,
    window: Window,
    grid: Grid,
) -> None:
    """Add a strip's draws to the (zones, outcomes, draws) totals. `shares` is (pixels, zones)."""
    terms = strip.terms
    if request.needs.uses_area:
        terms = terms.with_trials(areas)
    weighted = csr_array(shares * areas[:, None])
    rows, columns = strip.rows + window[0].start, strip.columns + window[1].start
    for members, sample in predictor.sample_pixels(rows, columns, locator(request.model, grid), terms):
        weights = weighted[members]
        active, places = np.unique(weights.indices, return_inverse=True)
        summing = csr_array((weights.data, places, weights.indptr), shape=(len(members), len(active))).T
        for j, values in enumerate(sample.values):
            totals[active, j] += summing @ values


def _unseen(
    request: PredictionRequest, tile: xr.Dataset, chosen: Array, window: Window, grid: Grid, named: set[str]
) -> Array:
    """Flag those of the `chosen` pixels that have a class or a region that no plot had, and add some to `named`."""
    rows, columns = np.nonzero(chosen)
    flags = np.zeros(len(rows), dtype=bool)
    if not len(rows):
        return flags
    values = {str(name): layer.to_numpy()[chosen] for name, layer in tile.data_vars.items()}
    for data in columns_at(
        request, values, rows + window[0].start, columns + window[1].start, grid, tile.attrs["words"]
    ):
        for name, levels in request.label_columns.items():
            is_new = positions_of(data[name], levels) < 0
            codes = np.sort(pd.unique(data[name][is_new]))[:_MOST_NAMED]
            named |= {f"{name}={code if isinstance(code, str) else format(code, '.10g')}" for code in codes}
            flags |= is_new
    return flags
