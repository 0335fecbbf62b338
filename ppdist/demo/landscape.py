"""A simulated forest whose true biomass is known at every pixel.

Log biomass is a function of elevation, canopy cover and soil, plus a Gaussian process and independent noise. So
`FORMULA` is the true model. The numbers describe no real forest: they are round ones that give a plausible landscape.
"""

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
# The side of the square landscape in pixels, which gives over four million pixels of land.
_SIDE = 2112
# The side in pixels of the torus on which fields are simulated. It is wider, so that opposite edges are hardly related.
_TORUS = 2560
_PIXEL_METRES = 20.0
# The distance in metres at which the exponential correlation of the process has fallen to 0.05.
_EFFECTIVE_RANGE = 15_000.0
# The standard deviations of the process and of the noise, in log biomass.
_PROCESS_SD = 0.3
_NOISE_SD = 0.15
# The lowest ground is under lakes, which take this share of the pixels and have no data.
_LAKE_SHARE = 0.04


@dataclass(frozen=True)
class Landscape:
    """The layers of the simulated forest. Each has the grid's shape, and is NaN on the lakes."""

    grid: Grid
    covariates: dict[str, Array]
    biomass: Array  # in t/ha

    def plots(self, count: int, rng: np.random.Generator) -> pd.DataFrame:
        """A simple random sample of the land's pixels, with their coordinates, biomass and covariates."""
        land = np.flatnonzero(np.isfinite(self.biomass))
        rows, columns = np.divmod(rng.choice(land, count, replace=False), self.grid.width)
        x, y = self.grid.centres(rows, columns)
        layers = {"biomass": self.biomass, **self.covariates}
        return pd.DataFrame({"x": x, "y": y} | {name: layer[rows, columns] for name, layer in layers.items()})


def simulate(rng: np.random.Generator) -> Landscape:
    """Draw the covariates, and then the biomass given them."""
    lags = _PIXEL_METRES * np.minimum(np.arange(_TORUS), _TORUS - np.arange(_TORUS))
    distance = np.hypot(lags[:, None], lags)

    def smooth_field(scale_metres: float) -> Array:
        """A field with a Matérn correlation of smoothness 3/2."""
        return _gaussian_field((1 + distance / scale_metres) * np.exp(-distance / scale_metres), rng)

    relief = smooth_field(1800)  # the elevation, standardised
    cover = 100 / (1 + np.exp(-0.8 - 1.1 * smooth_field(400)))  # in per cent
    soil = np.digitize(smooth_field(1200), [-0.6, 0.6])  # 0, 1 or 2
    soil_effects = np.array([0, 0.15, -0.15])
    log_biomass = 3.9 + 0.1 * relief - 0.08 * relief**2 + 0.014 * cover + soil_effects[soil]
    log_biomass += _PROCESS_SD * _gaussian_field(np.exp(np.log(0.05) * distance / _EFFECTIVE_RANGE), rng)
    log_biomass += _NOISE_SD * rng.standard_normal(relief.shape)
    is_lake = relief < np.quantile(relief, _LAKE_SHARE)

    def on_land(layer: Array) -> Array:
        return np.where(is_lake, np.nan, layer).astype(np.float32)

    covariates = {
        "elevation": on_land(np.round(700 + 180 * relief)),
        "cover": on_land(np.round(cover)),
        "soil": on_land(soil + 1),
    }
    transform = Affine(_PIXEL_METRES, 0, 480_000, 0, -_PIXEL_METRES, 6_820_000)
    grid = Grid(transform, _SIDE, _SIDE, parse_crs(CRS))
    return Landscape(grid, covariates, on_land(np.exp(log_biomass)))


def _gaussian_field(correlation: Array, rng: np.random.Generator) -> Array:
    """A Gaussian field of unit variance, by circulant embedding of the correlation at each lag on the torus.

    Negative eigenvalues of the embedding are set to zero, so the correlation is approximate.
    """
    root_spectrum = np.sqrt(np.maximum(fft.rfft2(correlation).real, 0))
    white_noise = rng.standard_normal(correlation.shape, dtype=np.float32)
    on_torus = fft.irfft2(root_spectrum * fft.rfft2(white_noise))
    return on_torus[:_SIDE, :_SIDE].astype(np.float32)
