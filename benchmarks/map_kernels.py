"""What each kernel's map costs on one core, beside its own `--exact` form, and how far apart the two are."""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import ppdist
from benchmarks.harness import BCEF, DATA, conclude, cover_raster, report, use_one_core
from ppdist.jobs.cluster import connect

SIDE, DRAWS = 1000, 500
BOX = (268_500, 1_650_500, 270_500, 1_652_500)  # 100 × 100 pixels among the plots
KERNELS = {
    "Matérn, ν = 3/2": {"kernel": "matern", "smoothness": 1.5},
    "Matérn, ν estimated": {"kernel": "matern"},
    "Spherical": {"kernel": "spherical"},
    "Gaussian": {"kernel": "gaussian"},
    "Anisotropic": {"anisotropic": True},
}


def main(folder, client):
    plots, raster = pd.read_csv(DATA / BCEF["plots"]), cover_raster(folder / "cover.tif", SIDE)

    def timed(posterior, **options):
        began = time.perf_counter()
        result = ppdist.predict_raster(posterior, raster, draws=DRAWS, client=client, **options)
        return 1e9 * (time.perf_counter() - began) / result["mean"].size / DRAWS, result.compute(
            scheduler="synchronous"
        )

    for name, options in KERNELS.items():
        model = ppdist.Model("FCH ~ PTC", knots=DATA / BCEF["knots"], **options)
        posterior = ppdist.fit(model, plots, crs="EPSG:3338", method="laplace", client=client)
        (direct, exact), (tuned, found) = timed(posterior, exact=True, bounds=BOX), timed(posterior)
        report(f"{name}: ns per pixel and draw", tuned)
        report(f"{name}: times faster than --exact", direct / tuned, least=10)
        errors = np.abs((found - exact) / exact["sd"]).to_dataarray()
        report(f"{name}: largest error in {errors[0].size:,} pixels, in SDs", float(errors.max()), most=1e-3)


if __name__ == "__main__":
    use_one_core()
    with (
        tempfile.TemporaryDirectory() as scratch,
        connect(workers=1) as local,
        warnings.catch_warnings(action="ignore"),
    ):
        main(Path(scratch), local)
    conclude()
