"""The whole map command against the direct formula and GPBoost, and its memory at ten times the pixels, on one core."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import blas, cholesky, solve_triangular
from scipy.spatial.distance import cdist

from benchmarks.harness import (
    BCEF,
    BCEF_FIT,
    DATA,
    cluster,
    conclude,
    cover_raster,
    peak_mib,
    ppdist,
    report,
    use_one_core,
)
from benchmarks.scoring import Rival
from ppdist.io.posterior import stored_fit

DRAWS, SIDE, LARGE_SIDE = 500, 2000, 6325


def direct_nanoseconds(store):
    """Per pixel and draw: exponentials and a triangular product in float64, at the best of several block sizes.

    Distances, factorisations, noise, reduction and all input and output are left out, which favours it.
    """
    fit = stored_fit(store)
    knots, draws = fit.model.knots.T, fit.draws.thin(DRAWS).processes[0]
    decays = np.exp(draws.kernel[:, 0])
    factors = (cholesky(np.exp(-phi * cdist(knots, knots)), lower=True) for phi in decays)
    inverses = [np.asfortranarray(solve_triangular(factor, np.eye(len(knots)), lower=True)) for factor in factors]
    whitened = [inverse @ values for inverse, values in zip(inverses, draws.knot_values, strict=True)]
    times = []
    for pixels in (480, 1000, 4000):
        distances = np.asfortranarray(
            cdist(np.random.default_rng(0).normal(knots.mean(axis=0), 1e4, (pixels, 2)), knots)
        )
        basis, mean, variance = np.empty_like(distances), np.empty((DRAWS, pixels)), np.empty((DRAWS, pixels))
        began = time.perf_counter()
        for d in range(DRAWS):
            np.exp(np.multiply(distances, -decays[d], out=basis), out=basis)
            basis = blas.dtrmm(1.0, inverses[d], basis, side=1, lower=1, trans_a=1, overwrite_b=1)
            mean[d] = basis @ whitened[d]
            variance[d] = draws.tau2[d] + draws.sigma2[d] * (1 - np.einsum("ij,ij->i", basis, basis))
        times.append((time.perf_counter() - began) / (pixels * DRAWS))
    return 1e9 * min(times)


def main(folder):
    store = folder / "fit.zarr"
    ppdist(*BCEF_FIT, "--out", store)
    use_one_core()
    rasters = {side: cover_raster(folder / f"{side}.tif", side) for side in (100, SIDE, LARGE_SIDE)}

    def run(side, *options, draws=DRAWS):
        return ppdist(
            "map", store, rasters[side], "--draws", draws, "--out", folder / "map.tif", "--overwrite", *options
        )

    run(100)  # compiles
    # In alternation, so that both see the same machine.
    rounds = [(direct_nanoseconds(store), *run(SIDE, "--workers", 1)) for _ in range(3)]
    direct, seconds, small = np.median(rounds, axis=0)
    ours = 1e9 * seconds / (SIDE**2 * DRAWS)
    report("Seconds for 4 million pixels, from start to COG", seconds)
    report("Nanoseconds per pixel and draw", ours)
    report("The direct formula's", direct)
    report("Times the direct formula's throughput", direct / ours, least=60)

    rival = Rival(pd.read_csv(DATA / BCEF["plots"]), ["x", "y"], "FCH", ["PTC"], len(pd.read_csv(DATA / BCEF["knots"])))
    theirs = min(rival.microseconds(rasters[SIDE], count) for count in (20_000, 200_000))
    ours = 1e6 * run(SIDE, "--workers", 1, draws=200)[0] / SIDE**2
    report("Microseconds per pixel with 200 draws", ours)
    report("GPBoost's, for a mean and a variance by FITC", theirs)
    report("Ours over theirs", ours / theirs, most=0.2)

    seconds, large = run(LARGE_SIDE, "--workers", 1)
    report("Seconds for 40 million pixels", seconds)
    peaks = {"all in one process": [small, large], "client": [], "scheduler": [], "worker": []}
    for side in (SIDE, LARGE_SIDE):
        with cluster(folder, 1) as (address, (scheduler, worker)):
            peaks["client"].append(run(side, "--scheduler", address)[1])
            peaks["scheduler"].append(peak_mib(scheduler))
            peaks["worker"].append(peak_mib(worker))
    for name, (small, large) in peaks.items():
        report(f"Peak MiB at 40 million pixels: {name}", large, most=1024)
        report("    over the peak at 4 million", large / small, most=1.2)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
    conclude()
