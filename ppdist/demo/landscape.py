"""A simulated landscape whose true biomass is known at every pixel.

Open ground has no biomass. Where there is forest, the root of its biomass is a function of elevation, canopy cover and
soil, plus a Gaussian process and independent noise. The numbers describe no real forest: they are round ones that give
a plausible landscape.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from affine import Affine
from scipy import fft
from scipy.special import expit

from ppdist.axes.space import parse_crs
from ppdist.core.jit import Array
from ppdist.io.rasters.grid import Grid

CRS = "EPSG:32633"
SIDE = 1024  # of the square landscape in pixels, which gives a million pixels of land
_PIXEL_METRES = 30.0
# The side of the torus on which fields are simulated. It is wider, so that opposite edges are hardly related.
_TORUS = 1536
_EFFECTIVE_RANGE = 25_000.0  # in metres, at which the exponential correlation of a process has fallen to 0.05
# The standard deviations of the process and of the noise, in the root of the biomass.
_PROCESS_SD = 1.6
_NOISE_SD = 0.8
_LAKE_SHARE = 0.04  # the lowest ground is under lakes, which take this share of the pixels and have no data
# The seat of each district, in shares of the landscape's side from its south-western corner.
_DISTRICTS = {"Alder": (0.2, 0.75), "Birch": (0.7, 0.8), "Cedar": (0.5, 0.45), "Elm": (0.15, 0.2), "Fir": (0.85, 0.2)}


@dataclass(frozen=True)
class Landscape:
    """The layers of the simulated landscape. Each has the grid's shape, and is NaN on the lakes."""

    grid: Grid
    covariates: dict[str, Array]
    biomass: Array  # in t/ha

    def plots(self, count: int, rng: np.random.Generator, layers: dict[str, Array] | None = None) -> pd.DataFrame:
        """A simple random sample of the land's pixels, with their coordinates, their biomass and any other layers."""
        land = np.flatnonzero(np.isfinite(self.biomass))
        rows, columns = np.divmod(rng.choice(land, count, replace=False), self.grid.width)
        x, y = self.grid.centres(rows, columns)
        measured = {"biomass": self.biomass} | (layers or {})
        return pd.DataFrame({"x": x, "y": y} | {name: layer[rows, columns] for name, layer in measured.items()})

    @property
    def districts(self) -> dict[str, shapely.Polygon]:
        """Each district by its name. It has all the land that is nearest to its seat."""
        west, north = self.grid.transform.c, self.grid.transform.f
        side = self.grid.width * _PIXEL_METRES
        whole = shapely.box(west, north - side, west + side, north)
        seats = shapely.MultiPoint(side * np.array([*_DISTRICTS.values()]) + [west, north - side])
        cells = shapely.voronoi_polygons(seats, extend_to=whole).geoms
        return {
            name: next(cell for cell in cells if cell.contains(seat)).intersection(whole)
            for name, seat in zip(_DISTRICTS, seats.geoms, strict=True)
        }

    @property
    def district_means(self) -> dict[str, float]:
        """The true mean biomass of each district's land."""
        x, y = self.grid.centres(*np.indices(self.biomass.shape).reshape(2, -1))
        values = self.biomass.ravel()
        inside = {name: shapely.contains_xy(district, x, y) for name, district in self.districts.items()}
        return {name: float(np.nanmean(values[flags], dtype=np.float64)) for name, flags in inside.items()}


@dataclass(frozen=True)
class Fields:
    """Makes Gaussian fields of unit variance on a square of pixels, by circulant embedding."""

    side: int
    rng: np.random.Generator

    def rough(self, effective_range: float) -> Array:
        """One with an exponential correlation, which is 0.05 at this many metres."""
        return self._with(np.exp(np.log(0.05) * self._distances() / effective_range))

    def smooth(self, scale: float) -> Array:
        """One with a Matérn correlation of smoothness 3/2, and this scale in metres."""
        scaled = self._distances() / scale
        return self._with((1 + scaled) * np.exp(-scaled))

    def white(self) -> Array:
        return self.rng.standard_normal((self.side, self.side), dtype=np.float32)

    def _distances(self) -> Array:
        steps = np.arange(_TORUS)
        lags = _PIXEL_METRES * np.minimum(steps, len(steps) - steps)
        return np.asarray(np.hypot(lags[:, None], lags))

    def _with(self, correlation: Array) -> Array:
        """Negative eigenvalues of the embedding are set to zero, so the correlation is approximate."""
        root_spectrum = np.sqrt(np.maximum(fft.rfft2(correlation).real, 0))
        white_noise = self.rng.standard_normal(correlation.shape, dtype=np.float32)
        on_torus = fft.irfft2(root_spectrum * fft.rfft2(white_noise), correlation.shape)
        return np.asarray(on_torus[: self.side, : self.side].astype(np.float32))


def simulate(fields: Fields) -> Landscape:
    """Draw the covariates, and then the biomass given them."""
    relief = fields.smooth(1800)  # the elevation, standardised
    cover = 100 * expit(0.5 + 1.4 * fields.smooth(450) - 0.3 * relief)  # in per cent
    soil = np.digitize(fields.smooth(1200), [-0.6, 0.6])  # 0, 1 or 2
    soil_effects = np.array([0, 0.8, -0.8])
    root = 6.5 - 0.5 * relief - 0.4 * relief**2 + 0.07 * cover + soil_effects[soil]
    root += _PROCESS_SD * fields.rough(_EFFECTIVE_RANGE) + _NOISE_SD * fields.white()
    is_forest = fields.rng.random(cover.shape) < expit((cover - 35) / 12 + 2 * fields.smooth(3000))
    is_lake = relief < np.quantile(relief, _LAKE_SHARE)

    def on_land(layer: Array) -> Array:
        return np.where(is_lake, np.nan, layer).astype(np.float32)

    covariates = {
        "elevation": on_land(np.round(700 + 180 * relief)),
        "cover": on_land(np.round(cover)),
        "soil": on_land(soil + 1),
    }
    transform = Affine(_PIXEL_METRES, 0, 480_000, 0, -_PIXEL_METRES, 6_820_000)
    grid = Grid(transform, fields.side, fields.side, parse_crs(CRS))
    return Landscape(grid, covariates, on_land(np.round(is_forest * np.maximum(root, 1) ** 2, 1)))
