"""The demo's steps: simulate, choose and fit a model, map, sum, and compare with the truth."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ppdist.demo.files import write_polygons, write_raster
from ppdist.demo.landscape import CRS, SIDE, Fields, Landscape, simulate
from ppdist.demo.picture import draw_comparison
from ppdist.errors import InputError
from ppdist.io.files.location import Location
from ppdist.io.posterior import Posterior
from ppdist.io.tables.delimited import write_delimited
from ppdist.jobs.fit import fit
from ppdist.jobs.map import predict_raster
from ppdist.jobs.totals import predict_totals
from ppdist.model.spec import Model
from ppdist.progress import meter

if TYPE_CHECKING:
    from distributed import Client

_FORMULA = "biomass ~ . + C(soil)"
_PLOTS = 400
_DRAWS = 150  # for the map and the totals. It is a round number, at which the demo takes about a minute.
_SEED = 2008
# The file that marks a folder as the demo's, so that a later demo may replace the files in it.
_MARKER = ".ppdist-demo"
_INPUTS = ("plots.csv", "covariates.tif", "districts.gpkg", "truth.tif")
_RESULTS = ("fit.zarr", "map.tif", "totals.csv", "map.png")


@dataclass(frozen=True)
class DemoResult:
    """What the demo has made, and how well it holds the truth."""

    posterior: Posterior
    map: Path
    picture: Path
    pixels: int  # how many pixels were mapped
    coverage: float  # the share of the mapped pixels whose 95% predictive interval holds the true biomass
    totals: pd.DataFrame  # for each district, with the true one as `truth`


def run_demo(folder: Path, client: "Client") -> DemoResult:
    """Run the demo on a Dask client, and leave its inputs and results in a folder."""
    _claim_folder(folder)
    landscape, plots = _simulate_inputs(folder)
    table, covariates, districts, _ = (folder / name for name in _INPUTS)
    store, tiff, sums, picture = (folder / name for name in _RESULTS)

    model = Model(_FORMULA, auto=True, kernel="exponential")  # the simplest kernel is the quickest to map
    posterior = fit(model, table, rasters=covariates, crs=CRS, store=store, overwrite=True, client=client)
    result = predict_raster(posterior, covariates, draws=_DRAWS, store=tiff, overwrite=True, client=client)
    totals = predict_totals(posterior, covariates, zones=districts, by="name", draws=_DRAWS, client=client)
    write_delimited(totals, Location.of(sums))

    result = result.compute(scheduler="synchronous")
    draw_comparison(landscape, result, plots[["x", "y"]].to_numpy().T, "Biomass (t/ha)", picture)
    is_covered = (result["q2.5"] <= landscape.biomass) & (landscape.biomass <= result["q97.5"])
    pixels = result.attrs["mapped_pixels"]
    totals["truth"] = totals["area"] * totals["name"].map(landscape.district_means)
    return DemoResult(posterior, tiff, picture, pixels, int(is_covered.sum()) / pixels, totals)


def _claim_folder(folder: Path) -> None:
    """Make the folder and mark it as the demo's. Raises if the demo would replace a file that it did not write."""
    if not (folder / _MARKER).exists():
        existing = [folder / name for name in (*_INPUTS, *_RESULTS) if (folder / name).exists()]
        if existing:
            raise InputError(f"{existing[0]} already exists, and the demo would replace it. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _MARKER).touch()


def _simulate_inputs(folder: Path) -> tuple[Landscape, pd.DataFrame]:
    """Simulate the landscape and its plots, and write them to the files that a user would have, with the truth."""
    table, covariates, districts, truth = (folder / name for name in _INPUTS)
    with meter("Simulating", 2) as advance:
        rng = np.random.default_rng(_SEED)
        landscape = simulate(Fields(SIDE, rng))
        advance(1)
        plots = landscape.plots(_PLOTS, rng)
        plots.to_csv(table, index=False)
        write_raster(covariates, landscape.grid, landscape.covariates)
        write_polygons(districts, landscape.districts)
        write_raster(truth, landscape.grid, {"biomass": landscape.biomass})
        advance(1)
    return landscape, plots
