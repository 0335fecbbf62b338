"""A response with a threshold and an interaction among 30 covariates, of which 25 are noise: scores and speed."""

import time

import numpy as np
import pandas as pd
import xarray as xr

import ppdist
from benchmarks import harness
from benchmarks.auto import contestants, surveys
from benchmarks.harness import report, use_one_core
from ppdist.cluster.clients import connect

NAMES = [f"c{number}" for number in range(30)]
WIDTH, CRS = 100_000.0, "EPSG:32612"
SIDE, THEIR_PIXELS = 1024, 20_000


def plots_of(count):
    rng = np.random.default_rng(count)
    plots = pd.DataFrame(WIDTH * rng.random((count, 2)), columns=["x", "y"])
    c = rng.standard_normal((len(NAMES), count))
    terrain = np.sin(plots["x"] / 9000) * np.cos(plots["y"] / 13_000)
    signal = 3 * (c[0] > 0.5) + 1.5 * c[1] * c[2] + np.sin(2 * c[3]) + 0.5 * c[4] + terrain
    return plots.assign(**dict(zip(NAMES, c, strict=True)), value=20 + signal + rng.standard_normal(count))


def scores(folder, client):
    plots = plots_of(4000)
    for score, ratio in surveys.contest("Simulated", plots, [plots.index >= 2000], client).items():
        report(f"Simulated: {score} over the forest's", ratio, most=1)


def _fitted(folder, count):
    """The store, and the seconds of the whole command."""
    plots_of(count).to_csv(folder / "simulated.csv", index=False)
    store = folder / f"simulated-{count}.zarr"
    command = ["fit", folder / "simulated.csv", "--formula", "value ~ .", "--crs", CRS, "--auto", "--out", store]
    return store, harness.ppdist(*command, "--overwrite")[0]


def search_speed(folder, client):
    _fitted(folder, 200)  # compiles
    for count, most in {3000: 120, 100_000: 600}.items():
        report(f"Seconds for --auto on {count:,} plots", _fitted(folder, count)[1], most=most)


def map_speed(folder, client):
    """This leaves the process on one core."""
    store = folder / "simulated-3000.zarr"
    if not store.exists():
        _fitted(folder, 3000)
    use_one_core()
    axis = WIDTH / 2 + 30.0 * np.arange(SIDE)
    bands = np.random.default_rng(1).standard_normal((len(NAMES), SIDE, SIDE), np.float32)
    layers = {name: (("y", "x"), band, {"crs": CRS}) for name, band in zip(NAMES, bands, strict=True)}
    rasters = xr.Dataset(layers, {"y": axis[::-1], "x": axis})
    plots = plots_of(3000)
    forest = contestants.quantile_forest(plots.drop(columns="value"), plots["value"])
    pixels = rasters.to_dataframe().reset_index()[plots.columns[:-1]][:THEIR_PIXELS]
    rounds = []
    with connect(workers=1) as one_worker:
        for seed in range(2):
            began = time.perf_counter()
            forest.predict(pixels, quantiles=[0.025, 0.5, 0.975])
            between = time.perf_counter()
            ppdist.predict_raster(store, rasters, seed=seed, client=one_worker)
            rounds.append([(between - began) / THEIR_PIXELS, (time.perf_counter() - between) / SIDE**2])
    theirs, ours = 1e6 * np.min(rounds, axis=0)
    report("The forest: microseconds for a pixel's three quantiles", theirs)
    report("ppdist: microseconds for a pixel, with the set-up and the writing", ours)
    report("    times faster", theirs / ours, least=10)
