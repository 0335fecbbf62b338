"""What the benchmarks of a map's cost share: one core, one raster, and the timing beside `--exact`."""

import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import ppdist
from benchmarks.harness import BCEF, DATA, conclude, cover_raster, use_one_core
from ppdist.cluster.clients import connect

SIDE, DRAWS = 1000, 500
BOX = (268_500, 1_650_500, 270_500, 1_652_500)  # 100 × 100 pixels among the plots


@dataclass(frozen=True)
class Cost:
    nanoseconds: float  # per pixel and draw
    speed_up: float  # over --exact
    error: float  # the largest in the box, in SDs


def run(main):
    """`main` gets a function from a formula, plots and a model's options to the `Cost` of mapping its fit."""
    use_one_core()
    with (
        tempfile.TemporaryDirectory() as scratch,
        connect(workers=1) as client,
        warnings.catch_warnings(action="ignore"),
    ):
        raster = cover_raster(Path(scratch) / "cover.tif", SIDE)

        def timed(posterior, **options):
            began = time.perf_counter()
            result = ppdist.predict_raster(posterior, raster, client=client, **{"draws": DRAWS} | options)
            nanoseconds = 1e9 * (time.perf_counter() - began) / result.attrs["mapped_pixels"] / DRAWS
            return nanoseconds, result.compute(scheduler="synchronous")

        def cost(formula, plots, request=None, fit=None, **options):
            model, request = ppdist.Model(formula, **{"knots": DATA / BCEF["knots"]} | options), request or {}
            posterior = ppdist.fit(model, plots, crs="EPSG:3338", client=client, **fit or {"method": "laplace"})
            timed(posterior, bounds=BOX, draws=50, **request)  # compiles
            direct, exact = timed(posterior, exact=True, bounds=BOX, **request)
            tuned, found = timed(posterior, **request)
            errors = np.abs((found - exact)[["mean", "sd", "q2.5", "q50", "q97.5"]] / exact["sd"]).to_dataarray()
            return Cost(tuned, direct / tuned, float(errors.max()))

        main(cost)
    conclude()
