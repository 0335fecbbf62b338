"""All 188,717 canopy heights by the nearest process: the fit's memory, and a map's cost beside GPBoost's."""

import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.harness import BCEF, DATA, conclude, cover_raster, ppdist, report, use_one_core
from benchmarks.scoring import Rival

SIDE, THEIR_PIXELS = 800, 50_000


def main(folder):
    command = ["--formula", "FCH ~ PTC", "--crs", "EPSG:3338", "--process", "nearest", "--method", "laplace"]
    ppdist("fit", DATA / BCEF["plots"], *command, "--out", folder / "sample.zarr")
    seconds, peak = ppdist("fit", DATA / "bcef_all.csv.gz", *command, "--out", folder / "all.zarr")
    report("All points: seconds to fit", seconds)
    report("All points: peak memory, in MiB", peak, most=4096)

    use_one_core()
    raster = cover_raster(folder / "cover.tif", SIDE)
    ppdist("map", folder / "sample.zarr", cover_raster(folder / "few.tif", 20), "--out", folder / "compiled.zarr")
    theirs = Rival(pd.read_csv(DATA / BCEF["plots"]), ["x", "y"], "FCH", ["PTC"]).microseconds(raster, THEIR_PIXELS)
    report("GPBoost, 5,000 plots: microseconds for a pixel's mean and variance", theirs)
    for name in ("sample", "all"):
        seconds, _ = ppdist("map", folder / f"{name}.zarr", raster, "--draws", 200, "--out", folder / f"{name}.tif")
        report(f"The whole map command, {name}: microseconds for a pixel", ours := 1e6 * seconds / SIDE**2)
        report(f"The whole map command, {name}: over GPBoost's", ours / theirs, most=1)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
    conclude()
