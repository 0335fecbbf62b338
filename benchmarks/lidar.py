"""Canopy heights by the nearest process: a map at 20 m beside GPBoost's, and the fit of all 188,717 points.

The plots are dense here: 5,000 along a few flight lines. A map's time is that of a whole call, with its set-up.
"""

import itertools
import time

import numpy as np
import pandas as pd

from benchmarks.harness import BCEF, DATA, conclude, cover_raster, ppdist, report, use_one_core, working_folder
from benchmarks.scoring import Rival, largest_gap
from ppdist import predict, predict_raster
from ppdist.cluster.clients import connect

SIDE, THEIR_PIXELS = 1000, 50_000
FIT = ["--formula", "FCH ~ PTC", "--crs", "EPSG:3338", "--process", "nearest", "--method", "laplace"]


def main(folder, client):
    sample = folder / "bcef.zarr"
    ppdist("fit", DATA / BCEF["plots"], *FIT, "--out", sample)
    held = pd.read_csv(DATA / "bcef_holdout.csv")
    report("Held-out RMSE", float(np.sqrt(np.square(predict(sample, held)["mean"] - held["FCH"]).mean())), most=4.06)
    seconds, peak = ppdist("fit", DATA / "bcef_all.csv.gz", *FIT, "--out", folder / "all.zarr", "--overwrite")
    report("All points: seconds to fit", seconds)
    report("All points: peak memory, in MiB", peak, most=4096)

    use_one_core()
    raster = cover_raster(folder / "cover.tif", SIDE)
    seeds = itertools.count()  # a new seed keeps a worker from using the predictor of an earlier call

    def mapped(fit, rasters, **options):
        began = time.perf_counter()
        result = predict_raster(fit, rasters, seed=next(seeds), client=client, **options)
        return 1e6 * (time.perf_counter() - began) / result.attrs["mapped_pixels"], result

    lines = DATA / "bcef_ptc.tif"
    box = (268_000, 1_650_000, 271_000, 1_653_000)
    tuned, exact = (mapped(sample, lines, bounds=box, exact=flag)[1].compute() for flag in (False, True))
    report("Largest gap to --exact, in SDs", largest_gap(tuned, exact), most=0.01)
    rival = Rival(pd.read_csv(DATA / BCEF["plots"]), ["x", "y"], "FCH", ["PTC"])
    rounds = [(rival.microseconds(raster, THEIR_PIXELS), mapped(sample, raster)[0]) for _ in range(3)]
    theirs, ours = np.min(rounds, axis=0)
    report("GPBoost: microseconds for a pixel's mean and variance", theirs)
    report("The whole area, a million pixels: microseconds for each", ours)
    report("    times faster than GPBoost", theirs / ours, least=10)
    report("The flight lines alone, 84,144 pixels: microseconds for each", mapped(sample, lines)[0])
    report("The whole area from all points: microseconds for each", mapped(folder / "all.zarr", raster)[0])


if __name__ == "__main__":
    with working_folder() as home, connect(workers=1) as local:
        main(home, local)
    conclude()
