"""A simulated forest whose true biomass is known at every pixel."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from affine import Affine
from scipy import fft

from ppdist.axes.space import parse_crs
from ppdist.core.jit import Array
from ppdist.io.rasters.grid import Grid

FORMULA = "log(biomass) ~ poly(elevation, 2) + cover + C(soil)"
CRS = "EPSG:32633"
_SIDE, _PIXEL = 2112, 20.0
_TORUS = 2560  # fields are simulated on a wider torus, so that opposite edges are hardly related
_RANGE, _PROCESS_SD, _NOISE_SD = 15_000.0, 0.3, 0.15


@dataclass(frozen=True)
class Landscape:
    grid: Grid
    covariates: dict[str, Array]  # NaN on the lakes
    biomass: Array

    def plots(self, count: int, rng: np.random.Generator) -> pd.DataFrame:
        land = np.flatnonzero(np.isfinite(self.biomass))
        rows, columns = np.divmod(rng.choice(land, count, replace=False), self.grid.width)
        x, y = self.grid.centres(rows, columns)
        layers = {"biomass": self.biomass, **self.covariates}
        return pd.DataFrame({"x": x, "y": y} | {name: layer[rows, columns] for name, layer in layers.items()})


def _field(correlation: Array, rng: np.random.Generator) -> Array:
    """A Gaussian field of unit variance, by circulant embedding of the correlation at each lag."""
    spectrum = np.sqrt(np.maximum(fft.rfft2(correlation).real, 0))
    white = rng.standard_normal(correlation.shape, dtype=np.float32)
    return fft.irfft2(spectrum * fft.rfft2(white))[:_SIDE, :_SIDE].astype(np.float32)


def simulate(rng: np.random.Generator) -> Landscape:
    lags = _PIXEL * np.minimum(np.arange(_TORUS), _TORUS - np.arange(_TORUS))
    distance = np.hypot(lags[:, None], lags)

    def smooth(scale: float) -> Array:
        return _field((1 + distance / scale) * np.exp(-distance / scale), rng)

    relief = smooth(1800)
    cover = 100 / (1 + np.exp(-0.8 - 1.1 * smooth(400)))
    soil = np.digitize(smooth(1200), [-0.6, 0.6])
    log_biomass = 3.9 + 0.1 * relief - 0.08 * relief**2 + 0.014 * cover + np.array([0, 0.15, -0.15])[soil]
    log_biomass += _PROCESS_SD * _field(np.exp(np.log(0.05) * distance / _RANGE), rng)
    log_biomass += _NOISE_SD * rng.standard_normal(relief.shape)
    lakes = relief < np.quantile(relief, 0.04)

    def on_land(layer: Array) -> Array:
        return np.where(lakes, np.nan, layer).astype(np.float32)

    covariates = {"elevation": np.round(700 + 180 * relief), "cover": np.round(cover), "soil": soil + 1}
    grid = Grid(Affine(_PIXEL, 0, 480_000, 0, -_PIXEL, 6_820_000), _SIDE, _SIDE, parse_crs(CRS))
    return Landscape(grid, {name: on_land(layer) for name, layer in covariates.items()}, on_land(np.exp(log_biomass)))
