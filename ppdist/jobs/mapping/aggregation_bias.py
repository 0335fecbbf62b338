"""The bias of a grid that is coarser than its covariates.

Such a grid predicts at each pixel's mean covariates. Unless the model is linear in them, that is not the mean of the
predictions within the pixel (Jensen's inequality). The difference is measured on a sample of pixels.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.errors import listing, warn
from ppdist.io.rasters.grid import Tiling, Window, shifted
from ppdist.io.rasters.readers.gdal import OpenFiles
from ppdist.io.rasters.stack import RasterStack
from ppdist.io.rasters.warping import WarpedBand, sample
from ppdist.prediction.draws import Draws
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.timed import sampling_predictor
from ppdist.prepare.pixels.area import Area
from ppdist.prepare.pixels.sites import PixelReader

# These are round numbers, which trade the precision of the estimate against the delay before a map starts.
_TOLERATED = 0.01  # of the mean
_PATCH_SIDE = 6  # in pixels
_PATCHES = 16  # that are wanted
_TRIES = 200  # the places at which a patch is sought
_POINTS = 4  # along each side of a pixel
_DRAWS = 20  # both predictions share their draws and their noise, so few are enough


def warn_of_aggregation_bias(area: Area, request: PredictionRequest, draws: Draws) -> None:
    """Warn if averaging covariates onto the area's grid changes the mean prediction by more than 1%."""
    stack = area.stack.at(0)
    request = request.slices[0]
    averaged = {
        name: layer for name, layer in stack.bands.items() if isinstance(layer, WarpedBand) and layer.samples > 1
    }
    if not request.designs or not averaged:
        return
    patches = list(itertools.islice(_patches(area, stack, averaged), _PATCHES))
    bias = _relative_bias(request, draws, stack, patches) if patches else 0.0
    if abs(bias) <= _TOLERATED:
        return
    warn(
        f"The grid is coarser than {listing(dict.fromkeys(layer.label for layer in averaged.values()))}, and the model "
        f"is not linear, so predicting at each pixel's mean covariates makes means and totals about {abs(bias):.0%} "
        f"too {'high' if bias > 0 else 'low'}. Predict on the finest raster's grid, with `grid=`, and aggregate that."
    )


class _Patch(NamedTuple):
    rows: Array
    columns: Array
    values: dict[str, Array]  # of each covariate, as (points within a pixel, pixels)


def _patches(area: Area, stack: RasterStack, averaged: dict[str, WarpedBand]) -> Iterator[_Patch]:
    """Small windows at random places, of which those without a valid pixel are passed over."""
    rng = np.random.default_rng(0)
    tried: list[Window] = []
    for position in rng.integers(len(area.wanted), size=_TRIES):
        tile = area.source_window(area.wanted[position])
        parts = Tiling(tile[0].stop - tile[0].start, tile[1].stop - tile[1].start, _PATCH_SIDE)
        window = shifted(parts[int(rng.integers(len(parts)))], tile)
        if window in tried:
            continue
        tried.append(window)
        tile_values = stack.read(window)
        if tile_values is None:
            continue
        layers = {str(name): layer.to_numpy() for name, layer in tile_values.data_vars.items()}
        valid = np.isfinite(next(iter(layers.values())))
        rows, columns = np.mgrid[window][:, valid]
        values = {name: np.tile(layer[valid], (_POINTS**2, 1)) for name, layer in layers.items()}
        for name, layer in averaged.items():
            within = _within_pixels(layer, rows, columns)
            values[name] = np.where(np.isfinite(within), within, values[name])
        yield _Patch(rows, columns, values)


def _within_pixels(layer: WarpedBand, rows: Array, columns: Array) -> Array:
    """The source's (points, pixels) values at a lattice of points in each of these pixels."""
    offsets = (np.mgrid[:_POINTS, :_POINTS].reshape(2, -1, 1) + 0.5) / _POINTS - 0.5
    places = layer.places(np.ravel(rows + offsets[0]), np.ravel(columns + offsets[1]))
    with OpenFiles() as files:
        return sample(layer.band, places, files).reshape(_POINTS**2, -1)


def _relative_bias(request: PredictionRequest, draws: Draws, stack: RasterStack, patches: list[_Patch]) -> float:
    """The largest over the outcomes of the coarse prediction's mean, less the fine one's, as a share of the latter."""
    fine = {name: np.hstack([patch.values[name] for patch in patches]) for name in patches[0].values}
    # The first copy of the pixels has their mean covariates. A code has no spread, and keeps its exact value.
    copies = {
        name: np.vstack([np.where(np.ptp(values, axis=0) > 0, values.mean(axis=0), values[0]), values]).ravel()
        for name, values in fine.items()
    }
    count = _POINTS**2 + 1
    rows = np.tile(np.concatenate([patch.rows for patch in patches]), count)
    columns = np.tile(np.concatenate([patch.columns for patch in patches]), count)
    sites = PixelReader(request, stack.grid, stack.words).sites(rows, columns, copies)
    defined = np.tile(sites.defined.reshape(count, -1).all(axis=0), count)
    if not defined.any():
        return 0.0
    with blas.one_thread():
        bands = sampling_predictor(request, draws.thin(_DRAWS), seed=0, exact=True).predict(sites[defined])
    labels = request.description.size
    means = bands[:labels].reshape(labels, count, -1)
    with np.errstate(all="ignore"):
        biases = (means[:, 0] - means[:, 1:].mean(axis=1)).mean(axis=1) / np.abs(means[:, 1:]).mean(axis=(1, 2))
    biases = np.where(np.isfinite(biases), biases, 0.0)
    return float(biases[np.abs(biases).argmax()])
