"""The demo's steps: simulate, fit, map, and compare with the truth."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import rasterio

from ppdist.core.jit import Array
from ppdist.demo.landscape import CRS, FORMULA, Landscape, simulate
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
_SEED = 2008
# The file that marks a folder as the demo's, so that a later demo may replace the files in it.
_MARKER = ".ppdist-demo"
_FILES = ("plots.csv", "covariates.tif", "truth.tif", "fit.zarr", "map.tif", "map.png")


@dataclass(frozen=True)
class DemoResult:
    """What the demo has made, and how well its map holds the truth."""

    posterior: Posterior
    map: Path
    picture: Path
    pixels: int  # how many pixels were mapped
    coverage: float  # the share of the mapped pixels whose 95% predictive interval holds the true biomass


def run_demo(folder: Path, client: "Client") -> DemoResult:
    """Run the demo on a Dask client, and leave its inputs and results in a folder."""
    _claim_folder(folder)
    landscape, plots = _simulate_inputs(folder)
    tiff = folder / "map.tif"
    picture = folder / "map.png"
    posterior = fit(
        Model(FORMULA), folder / "plots.csv", crs=CRS, store=folder / "fit.zarr", overwrite=True, client=client
    )
    result = predict_raster(posterior, folder / "covariates.tif", store=tiff, overwrite=True, client=client)
    result = result.compute(scheduler="synchronous")
    draw_comparison(landscape.biomass, result, plots[["x", "y"]].to_numpy().T, "Biomass (t/ha)", picture)
    is_covered = (result["q2.5"] <= landscape.biomass) & (landscape.biomass <= result["q97.5"])
    pixels = result.attrs["mapped_pixels"]
    return DemoResult(posterior, tiff, picture, pixels, coverage=int(is_covered.sum()) / pixels)


def _claim_folder(folder: Path) -> None:
    """Make the folder and mark it as the demo's. Raises if the demo would replace a file that it did not write."""
    if not (folder / _MARKER).exists():
        existing = [folder / name for name in _FILES if (folder / name).exists()]
        if existing:
            raise InputError(f"{existing[0]} already exists, and the demo would replace it. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _MARKER).touch()


def _simulate_inputs(folder: Path) -> tuple[Landscape, pd.DataFrame]:
    """Simulate the landscape and its plots, and write them to the files that a user would have, with the truth."""
    with meter("Simulating", 2) as advance:
        rng = np.random.default_rng(_SEED)
        landscape = simulate(rng)
        advance(1)
        plots = landscape.plots(_PLOTS, rng)
        plots.to_csv(folder / "plots.csv", index=False)
        _write_raster(folder / "covariates.tif", landscape.grid, landscape.covariates)
        _write_raster(folder / "truth.tif", landscape.grid, {"biomass": landscape.biomass})
        advance(1)
    return landscape, plots


def _write_raster(path: Path, grid: Grid, layers: dict[str, Array]) -> None:
    """Write a GeoTIFF with one named band for each layer."""
    shape = {"height": grid.height, "width": grid.width, "count": len(layers)}
    layout = {"tiled": True, "compress": "deflate", "zlevel": 1, "dtype": "float32", "nodata": np.nan}
    with rasterio.open(path, "w", driver="GTiff", crs=CRS, transform=grid.transform, **shape, **layout) as dataset:
        dataset.write(np.array(list(layers.values())))
        dataset.descriptions = tuple(layers)
