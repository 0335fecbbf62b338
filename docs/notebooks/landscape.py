"""A simulated forest of 12 × 12 km, in which the notebooks can check their maps against the truth."""

import numpy as np
import rioxarray  # noqa: F401  (adds .rio)
import xarray as xr
from scipy import fft

CRS, SIDE, PIXEL = "EPSG:32633", 300, 40.0
_CENTRES = (np.arange(SIDE) + 0.5) * PIXEL


def _raster(values):
    coordinates = {"y": 6_812_000 - _CENTRES, "x": 500_000 + _CENTRES}
    return xr.DataArray(values, coordinates).rio.write_crs(CRS)


def noise(rng):
    """Independent standard normals."""
    return _raster(rng.standard_normal((SIDE, SIDE)))


def surface(reach, rng, *, smooth=False):
    """A Gaussian process of unit variance, whose correlation is 0.05 at `reach` metres."""
    steps = np.arange(2 * SIDE)
    lags = PIXEL * np.minimum(steps, 2 * SIDE - steps) / reach
    distance = np.hypot(lags[:, None], lags)
    correlation = (1 + 4.74 * distance) * np.exp(-4.74 * distance) if smooth else 0.05**distance
    spectrum = np.sqrt(np.maximum(fft.rfft2(correlation).real, 0))
    return _raster(fft.irfft2(spectrum * fft.rfft2(rng.standard_normal(distance.shape)))[:SIDE, :SIDE])


def covariates(rng):
    """Elevation in metres, and tree cover in percent. Lakes are nodata."""
    relief, canopy = surface(4000, rng, smooth=True), surface(1200, rng, smooth=True)
    layers = xr.Dataset({"elev": 700 + 150 * relief, "cover": 100 / (1 + np.exp(-0.8 - canopy))})
    return layers.where(relief > float(relief.quantile(0.04)))


def biomass(rasters, rng):
    """In tonnes per hectare. Open and cleared land has none."""
    trend = 4.6 - 0.001 * rasters["elev"] + 0.012 * rasters["cover"]
    has_trees = rasters["cover"] + 25 * surface(7000, rng, smooth=True) + 20 * noise(rng) > 35
    return has_trees * np.exp(trend + 0.3 * surface(6000, rng) + 0.15 * noise(rng))


def survey(truth, count, rng):
    """A table of random plots on land, with each variable of the dataset `truth`."""
    pixels = truth.drop_vars("spatial_ref").to_dataframe().dropna().reset_index()
    return pixels.sample(count, random_state=rng, ignore_index=True)
