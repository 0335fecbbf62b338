"""What each family's map costs on one core, beside a Gaussian one and beside its own `--exact` form."""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import ppdist
from benchmarks.harness import BCEF, DATA, conclude, cover_raster, report, use_one_core
from ppdist.jobs.cluster import connect

SIDE, EXACT_SIDE, DRAWS = 1000, 100, 500
MODELS = {
    "Gaussian": ("FCH", {}),
    "Probability, logit": ("tall", {"family": "binomial"}),
    "Probability, probit": ("tall", {"family": "binomial", "link": "probit"}),
    "Poisson count": ("metres", {"family": "poisson"}),
    "Negative binomial count": ("metres", {"family": "negative_binomial"}),
    "Three classes": ("storey", {"family": "multinomial"}),
}


def main(folder, client):
    plots = pd.read_csv(DATA / BCEF["plots"])[:2000]
    plots = plots.assign(
        tall=plots["FCH"] > 15, metres=plots["FCH"].round(), storey=np.digitize(plots["FCH"], [10, 20])
    )
    rasters = {side: cover_raster(folder / f"{side}.tif", side) for side in (SIDE, EXACT_SIDE)}

    def nanoseconds(posterior, side, **options):
        began = time.perf_counter()
        ppdist.predict_raster(posterior, rasters[side], draws=DRAWS, client=client, **options)
        return 1e9 * (time.perf_counter() - began) / side**2 / DRAWS

    for name, (response, options) in MODELS.items():
        model = ppdist.Model(f"{response} ~ PTC", knots=DATA / BCEF["knots"], **options)
        posterior = ppdist.fit(model, plots, crs="EPSG:3338", method="laplace", client=client)
        nanoseconds(posterior, EXACT_SIDE, seed=1)  # compiles
        tuned = nanoseconds(posterior, SIDE)
        report(f"{name}: ns per pixel and draw", tuned)
        report(f"{name}: times faster than --exact", nanoseconds(posterior, EXACT_SIDE, exact=True) / tuned, least=10)


if __name__ == "__main__":
    use_one_core()
    with (
        tempfile.TemporaryDirectory() as scratch,
        connect(workers=1) as local,
        warnings.catch_warnings(action="ignore"),
    ):
        main(Path(scratch), local)
    conclude()
