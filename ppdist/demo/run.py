"""The demo's steps: simulate, fit, map, and compare with the truth."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import rasterio

from ppdist.core.jit import Array
from ppdist.demo.landscape import CRS, FORMULA, simulate
from ppdist.demo.picture import draw_comparison
from ppdist.errors import InputError
from ppdist.io.posterior import Posterior
from ppdist.io.rasters.grid import Grid
from ppdist.jobs.fit import fit
from ppdist.jobs.map import predict_raster
from ppdist.model.spec import Model
from ppdist.progress import meter

if TYPE_CHECKING:
    from distributed import Client

_PLOTS = 2000
_MARKER = ".ppdist-demo"
_FILES = ("plots.csv", "covariates.tif", "truth.tif", "fit.zarr", "map.tif", "map.png")


@dataclass(frozen=True)
class DemoResult:
    posterior: Posterior
    map: Path
    picture: Path
    pixels: int
    coverage: float


def run_demo(folder: Path, client: "Client") -> DemoResult:
    plots, covariates, truth, store, tiff, picture = paths = [folder / name for name in _FILES]
    if not (folder / _MARKER).exists() and (taken := [path for path in paths if path.exists()]):
        raise InputError(f"{taken[0]} already exists, and the demo would replace it. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _MARKER).touch()
    with meter("Simulating", 2) as advance:
        rng = np.random.default_rng(2008)
        landscape = simulate(rng)
        advance(1)
        table = landscape.plots(_PLOTS, rng)
        table.to_csv(plots, index=False)
        _write_raster(covariates, landscape.grid, landscape.covariates)
        _write_raster(truth, landscape.grid, {"biomass": landscape.biomass})
        advance(1)
    posterior = fit(Model(FORMULA), plots, crs=CRS, store=store, overwrite=True, client=client)
    result = predict_raster(posterior, covariates, store=tiff, overwrite=True, client=client)
    result = result.compute(scheduler="synchronous")
    draw_comparison(landscape.biomass, result, table[["x", "y"]].to_numpy().T, "Biomass (t/ha)", picture)
    held = (result["q2.5"] <= landscape.biomass) & (landscape.biomass <= result["q97.5"])
    pixels = result.attrs["mapped_pixels"]
    return DemoResult(posterior, tiff, picture, pixels, int(held.sum()) / pixels)


def _write_raster(path: Path, grid: Grid, layers: dict[str, Array]) -> None:
    shape = {"height": grid.height, "width": grid.width, "count": len(layers)}
    layout = {"tiled": True, "compress": "deflate", "zlevel": 1, "dtype": "float32", "nodata": np.nan}
    with rasterio.open(path, "w", driver="GTiff", crs=CRS, transform=grid.transform, **shape, **layout) as dataset:
        dataset.write(np.array(list(layers.values())))
        dataset.descriptions = tuple(layers)
