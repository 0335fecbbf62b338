"""Laplace against MCMC: on the two synthetic designs of Eidsvik et al. (2012), section 4.1, and on hemlock."""

import time
import warnings

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit

import ppdist
from benchmarks.harness import DATA, HEMLOCK, HEMLOCK_FORMULA, conclude, report
from ppdist.jobs.cluster import connect


def eidsvik_plots():
    """The paper fits 500 of its 750 sites."""
    rng = np.random.default_rng(2012)
    sites, covariates = rng.uniform(1, 100, (500, 2)), rng.standard_normal((500, 2))
    process = np.linalg.cholesky(5 * np.exp(-0.06 * cdist(sites, sites))) @ rng.standard_normal(500)
    eta = 0.1 + covariates @ [0.5, 1] + process
    plots = pd.DataFrame(
        np.hstack([sites + 1000, covariates]), columns=["x", "y", "a", "b"]
    )  # or they look like degrees
    return plots.assign(gaussian=eta + rng.standard_normal(500), binomial=rng.binomial(10, expit(eta)))


def cases():
    plots, priors = eidsvik_plots(), {"beta": "N(0,10000)", "sigma2": "IG(2,1)", "phi": "U(0.03,3)"}
    for family, own in (("gaussian", {"priors": priors | {"tau2": "IG(2,1)"}}), ("binomial", {"trials": 10})):
        for side in (8, 10, 16, None):
            grid = side and np.reshape(np.meshgrid(*[np.linspace(1001, 1100, side)] * 2), (2, -1)).T
            options = {"priors": priors, "family": family, "knots": grid, "process": "modified" if side else "full"}
            yield (
                f"{family}, {side**2 if side else 'no'} knots",
                ppdist.Model(f"{family} ~ a + b", **options | own),
                plots,
            )
    stands = pd.read_csv(DATA / HEMLOCK["plots"])
    options = {"process": "plain", "knots": DATA / HEMLOCK["knots"], "family": "binomial"}
    priors = {"sigma2": "IG(2,1)", "phi": "U(0.000006,0.00015)"}
    yield (
        "hemlock, the reference",
        ppdist.Model("TSCA ~ MIN + SUP", priors=priors, **options),
        stands[: HEMLOCK["first_rows"]],
    )
    yield "hemlock, all stands", ppdist.Model(HEMLOCK_FORMULA, family="binomial", knots=200), stands


def main(client):
    for name, model, plots in cases():
        began = time.perf_counter()
        laplace = ppdist.fit(model, plots, method="laplace", client=client)
        between = time.perf_counter()
        exact = ppdist.fit(model, plots, draws=500, client=client).summary()
        gaps = (laplace.summary()["q50"] - exact["q50"]).abs() / exact["sd"]
        report(f"{name}: largest gap between medians, in SDs ({gaps.idxmax()})", gaps.max(), most=0.25)
        print(
            f"  Laplace: {between - began:.0f} s, own estimate of its error {laplace.laplace_error:.2f}. "
            f"MCMC: {time.perf_counter() - between:.0f} s, ESS from {exact['ess_bulk'].min():.0f}."
        )


if __name__ == "__main__":
    with connect() as local, warnings.catch_warnings(action="ignore", category=ppdist.FitWarning):
        main(local)
    conclude()
