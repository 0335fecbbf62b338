"""Laplace against MCMC: on hemlock. `papers.eidsvik` does the same on simulated plots."""

import time
import warnings

import pandas as pd

import ppdist
from benchmarks.harness import DATA, HEMLOCK, HEMLOCK_FORMULA, conclude, report
from ppdist.cluster.clients import connect


def cases():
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
