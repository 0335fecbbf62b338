"""What a new user waits for: --help, and a default fit and a map, first with nothing compiled and then again."""

import os
import tempfile
import time
from pathlib import Path

from benchmarks.harness import BCEF, DATA, conclude, cover_raster, ppdist, report, start
from ppdist import open_posterior


def seconds(module, *arguments):
    """The least of five runs."""
    times = []
    for _ in range(5):
        began = time.perf_counter()
        start(module, *arguments).wait()
        times.append(time.perf_counter() - began)
    return min(times)


def main(folder):
    report("Seconds for --help", helped := seconds("ppdist", "--help"))
    report("    over those that Python takes to import NumPy", helped / seconds("numpy.version"), most=2)

    os.environ["NUMBA_CACHE_DIR"] = str(cache := folder / "compiled")
    raster, compiled = cover_raster(folder / "cover.tif", 500), {}
    for run in ("First", "Second"):
        store, model = folder / f"{run}.zarr", ["--formula", "FCH ~ PTC", "--crs", "EPSG:3338"]
        fitting = ppdist("fit", DATA / BCEF["plots"], *model, "--out", store)[0]
        report(f"{run} run: seconds to fit", fitting)
        report(f"{run} run: seconds to map", ppdist("map", store, raster, "--out", folder / f"{run}.tif")[0])
        before, compiled = compiled, {file: file.stat().st_mtime_ns for file in cache.rglob("*.nbc")}
        bound = {"most": 0} if before else {"least": 1}
        report(f"{run} run: functions compiled", len(compiled.items() - before.items()), **bound)
    summary = open_posterior(store).summary()
    report("Largest R-hat", summary["rhat"].max(), most=1.01)
    report("Smallest ESS, bulk or tail", summary[["ess_bulk", "ess_tail"]].min(axis=None), least=400)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
    conclude()
