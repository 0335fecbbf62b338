"""The task that sums one tile's draws over its zones."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ppdist.core.jit import Array
from ppdist.io.grid import Window
from ppdist.io.rasters import RasterStack
from ppdist.io.zones import Zones
from ppdist.jobs.tiles import Recipe, locator, strips
from ppdist.model.subject import OBSERVATION


@dataclass(frozen=True)
class Sums:
    """Of one zone. A pixel counts by its share in it."""

    totals: Array  # (outcomes, draws)
    area: float = 0.0  # that is mapped
    pixels: float = 0.0
    all_pixels: float = 0.0  # mapped or not
    extrapolated: float = 0.0

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))


def sum_tile(recipe: Recipe, stack: RasterStack, zones: Zones, window: Window, unit: float) -> dict[int, Sums]:
    """By each zone's key. `unit` is that of areas, in square metres."""
    (keys, pixels, shares), (height, width) = zones.shares(window), (part.stop - part.start for part in window)
    kept = np.broadcast_to(stack.unmasked(window), (height, width)).ravel()[pixels]
    keys, pixels, shares = keys[kept], pixels[kept], shares[kept]
    if not len(keys):
        return {}
    keys, places = np.unique(keys, return_inverse=True)
    inside = csr_array((shares, (pixels, places)), shape=(height * width, len(keys)))
    ((subject, predictor),), grid, (top, left) = recipe.predictors(), stack.grid, (part.start for part in window)
    totals, counts = np.zeros((len(keys), len(predictor.layout.labels) or 1, recipe.draws)), np.zeros((len(keys), 3))
    tile, wanted = stack.read(window), np.diff(inside.indptr).reshape(height, width) > 0
    for strip in () if tile is None else strips(subject, tile, window, grid, wanted):
        rows, columns, terms = strip.rows + top, strip.columns + left, strip.terms
        areas, own = grid.areas(rows, columns) / unit, inside[strip.rows * width + strip.columns]
        counts += own.T @ np.column_stack([areas, np.ones(len(areas)), strip.extrapolated])
        if subject.quantity == OBSERVATION and subject.model.family.link == "log":
            terms = terms.with_trials(areas)
        own = csr_array(own * areas[:, None])
        for members, sample in predictor.sample_pixels(rows, columns, locator(subject.model, grid), terms):
            weights = own[members]
            active, places = np.unique(weights.indices, return_inverse=True)
            summing = csr_array((weights.data, places, weights.indptr), shape=(len(members), len(active))).T
            for j, values in enumerate(sample.values):
                totals[active, j] += summing @ values
    found = zip(keys.tolist(), totals, counts.tolist(), inside.sum(axis=0).tolist(), strict=True)
    return {key: Sums(total, area, mapped, whole, wild) for key, total, (area, mapped, wild), whole in found}
