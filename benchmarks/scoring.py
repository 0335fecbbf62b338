"""Held-out scores of a Gaussian response, for ppdist and for GPBoost's Vecchia approximation alike."""

import os
import time

import numpy as np
from scipy.stats import norm

from benchmarks.harness import report


def score(name, observed, mean, sd):
    """RMSE, CRPS and 95% coverage of normal predictions."""
    z = (observed - mean) / sd
    crps = sd * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
    found = {"RMSE": np.sqrt(np.mean((z * sd) ** 2)), "CRPS": crps.mean(), "coverage": np.mean(np.abs(z) < 1.96)}
    for what, value in found.items():
        report(f"{name}: {what}", value)
    return found


class Vecchia:
    """GPBoost's fit with 20 neighbours, on all the cores that this process has."""

    def __init__(self, plots, coords, response, covariates):
        import gpboost

        began, self._columns = time.perf_counter(), (coords, covariates)
        options = {"gp_approx": "vecchia", "num_neighbors": 20, "num_parallel_threads": len(os.sched_getaffinity(0))}
        self._model = gpboost.GPModel(gp_coords=plots[coords].to_numpy(), cov_function="exponential", **options)
        self._model.fit(y=plots[response].to_numpy(), X=np.column_stack([np.ones(len(plots)), plots[covariates]]))
        self.seconds = time.perf_counter() - began

    def predict(self, sites):
        coords, covariates = self._columns
        design = np.column_stack([np.ones(len(sites)), sites[covariates]])
        found = self._model.predict(gp_coords_pred=sites[coords].to_numpy(), X_pred=design, predict_var=True)
        return found["mu"], np.sqrt(found["var"])
