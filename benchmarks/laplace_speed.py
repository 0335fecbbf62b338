"""The whole `ppdist fit --method laplace` command, beside GPBoost's FITC fit on the same cores. Needs `gpboost`."""

import os
import tempfile
import time
from pathlib import Path

import gpboost
import numpy as np
import pandas as pd

from benchmarks.harness import DATA, HEMLOCK, HEMLOCK_FORMULA, conclude, ppdist, report
from ppdist import open_posterior

CORES = len(os.sched_getaffinity(0))


def gaussian_plots(count):
    """With an exponential process of variance 5, made of random waves: their frequencies are Cauchy."""
    rng = np.random.default_rng(0)
    sites, covariates = rng.uniform(0, 100_000, (count, 2)), rng.standard_normal((count, 2))
    frequencies = 1e-4 * rng.standard_normal((2, 500)) / np.abs(rng.standard_normal(500))
    process = np.sqrt(10 / 500) * np.cos(sites @ frequencies + rng.uniform(0, 2 * np.pi, 500)).sum(axis=1)
    plots = pd.DataFrame(np.hstack([sites, covariates]), columns=["x", "y", "a", "b"])
    return plots.assign(value=1 + covariates @ [0.5, 1] + process + rng.standard_normal(count))


def compare(folder, name, plots, formula, family, likelihood, knots):
    command = ["fit", folder / "plots.csv", "--formula", formula, "--family", family, "--method", "laplace"]
    plots[:300].to_csv(folder / "plots.csv", index=False)
    ppdist(*command, "--knots", 9, "--out", folder / f"{family}-compile.zarr")
    plots.to_csv(folder / "plots.csv", index=False)
    ours, _ = ppdist(*command, "--knots", knots, "--out", folder / f"{family}.zarr")

    response, _, *covariates = formula.replace("+", " ").split()
    began = time.perf_counter()
    options = {"gp_approx": "fitc", "num_ind_points": knots, "num_parallel_threads": CORES, "likelihood": likelihood}
    model = gpboost.GPModel(gp_coords=plots[["x", "y"]].to_numpy(), cov_function="exponential", **options)
    model.fit(y=plots[response].to_numpy(), X=np.column_stack([np.ones(len(plots)), plots[covariates]]))
    theirs = time.perf_counter() - began
    report(f"{name}: seconds for ppdist", ours)
    report(f"{name}: seconds for GPBoost {gpboost.__version__}", theirs)
    report(f"{name}: their ratio", ours / theirs, most=2)
    report(f"{name}: Laplace's estimate of its error", open_posterior(folder / f"{family}.zarr").laplace_error)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        compare(Path(scratch), "50,000 plots", gaussian_plots(50_000), "value ~ a + b", "gaussian", "gaussian", 256)
        stands = pd.read_csv(DATA / HEMLOCK["plots"])
        compare(Path(scratch), "Hemlock", stands, HEMLOCK_FORMULA, "binomial", "bernoulli_logit", 200)
    conclude()
