"""The gap between two maps, and held-out scores of a Gaussian response for ppdist and GPBoost alike."""

import os
import time

import numpy as np
import pandas as pd
import rasterio
from scipy.stats import norm

from benchmarks.harness import report

BANDS = ["mean", "sd", "q2.5", "q50", "q97.5"]


def largest_gap(found, expected, are_counts=False):
    """Between two maps, in SDs. The least error can move a count's quantile by one, so that is allowed."""
    gaps = np.abs(found[BANDS] - expected[BANDS])
    if are_counts:
        gaps = gaps.assign({name: np.maximum(gaps[name] - 1, 0) for name in BANDS[2:]})
    return float((gaps / expected["sd"]).to_dataarray().max())


def score(name, observed, mean, sd):
    """RMSE, CRPS and 95% coverage of normal predictions."""
    z = (observed - mean) / sd
    crps = sd * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
    found = {"RMSE": np.sqrt(np.mean((z * sd) ** 2)), "CRPS": crps.mean(), "coverage": np.mean(np.abs(z) < 1.96)}
    for what, value in found.items():
        report(f"{name}: {what}", value)
    return found


class Rival:
    """GPBoost's fit on all the cores that this process has: FITC with `knots`, and else Vecchia with 20 neighbours."""

    def __init__(self, plots, coords, response, covariates, knots=None):
        import gpboost

        began, self._columns = time.perf_counter(), (coords, covariates)
        options = (
            {"gp_approx": "fitc", "num_ind_points": knots} if knots else {"gp_approx": "vecchia", "num_neighbors": 20}
        )
        options["num_parallel_threads"] = len(os.sched_getaffinity(0))
        self._model = gpboost.GPModel(gp_coords=plots[coords].to_numpy(), cov_function="exponential", **options)
        self._model.fit(y=plots[response].to_numpy(), X=np.column_stack([np.ones(len(plots)), plots[covariates]]))
        self.seconds = time.perf_counter() - began

    def predict(self, sites):
        coords, covariates = self._columns
        design = np.column_stack([np.ones(len(sites)), sites[covariates]])
        found = self._model.predict(gp_coords_pred=sites[coords].to_numpy(), X_pred=design, predict_var=True)
        return found["mu"], np.sqrt(found["var"])

    def microseconds(self, raster, count):
        """For a pixel's mean and variance, on a sample of a raster of the one covariate, which is already in memory."""
        with rasterio.open(raster) as dataset:
            chosen = np.random.default_rng(0).choice(dataset.height * dataset.width, count, replace=False)
            rows, columns = np.divmod(chosen, dataset.width)
            values = *rasterio.transform.xy(dataset.transform, rows, columns), dataset.read(1)[rows, columns]
        pixels = pd.DataFrame(np.transpose(values), columns=[*self._columns[0], *self._columns[1]])
        began = time.perf_counter()
        self.predict(pixels)
        return 1e6 * (time.perf_counter() - began) / count
