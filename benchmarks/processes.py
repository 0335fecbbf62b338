"""The processes side by side: on the design of Guhaniyogi (2012), 4.5.1, on canopy heights, and on presence."""

import time
import warnings

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import ppdist
from benchmarks.harness import BCEF, DATA, HEMLOCK, HEMLOCK_FORMULA, conclude, report
from benchmarks.held_out import log_scores
from benchmarks.scoring import score
from ppdist.cluster.clients import connect

NUGGET, REPLICATES = 0.5, 10
THESIS_PRIORS = {"sigma2": "IG(2,1)", "tau2": "IG(2,1)", "phi": "U(2.2,7.34)"}


def thesis_plots(rng):
    sites = rng.random((1100, 2))
    covariance = 6 * np.exp(-4 * cdist(sites, sites)) + NUGGET * np.eye(len(sites))
    value = 8.26 + np.linalg.cholesky(covariance) @ rng.standard_normal(len(sites))
    return pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "value": value})


def nuggets(client):
    rng, found = np.random.default_rng(0), {"plain": [], "modified": [], "tapered": [], "nearest": []}
    for _ in range(REPLICATES):
        plots, knots = thesis_plots(rng), rng.random((30, 2))
        for process, rows in found.items():
            taper = 0.06 if process == "tapered" else None
            model = ppdist.Model("value ~ 1", process=process, taper=taper, knots=knots, priors=THESIS_PRIORS)
            tau2 = ppdist.fit(model, plots, method="laplace", chains=1, client=client).draws["tau2"]
            rows.append(np.quantile(tau2, [0.025, 0.5, 0.975]))
    for process, rows in found.items():
        low, median, high = np.transpose(rows)
        wanted = {"least": 3 * NUGGET} if process == "plain" else {"least": NUGGET / 2, "most": 1.5 * NUGGET}
        report(f"Thesis, {process}: median of τ², averaged (truth {NUGGET})", median.mean(), **wanted)
        report(
            f"Thesis, {process}: intervals of {REPLICATES} that hold it",
            sum((low < NUGGET) & (high > NUGGET)),
            **wanted,
        )


def timed_fit(name, client, model, plots, method="laplace"):
    began = time.perf_counter()
    posterior = ppdist.fit(model, plots, method=method, client=client)
    report(f"{name}: seconds to fit", time.perf_counter() - began)
    return posterior


def canopy(client):
    held = pd.read_csv(DATA / "bcef_holdout.csv")
    for process in ("none", "plain", "modified", "tapered", "nearest"):
        name, model = f"Canopy, {process}", ppdist.Model("FCH ~ PTC", process=process)
        found = ppdist.predict(timed_fit(name, client, model, DATA / BCEF["plots"]), held)
        rmse = score(name, held["FCH"].to_numpy(), found["mean"].to_numpy(), found["sd"].to_numpy())["RMSE"]
    report("Canopy, nearest: RMSE", rmse, most=4.08)
    covered = held["FCH"].between(found["q2.5"].to_numpy(), found["q97.5"].to_numpy()).mean()
    report("Canopy, nearest: coverage of its quantiles", covered, least=0.93, most=0.97)


def presence(client):
    stands = pd.read_csv(DATA / HEMLOCK["plots"])
    for process in ("modified", "nearest"):
        name, model = f"Hemlock, {process}", ppdist.Model(HEMLOCK_FORMULA, family="binomial", process=process, knots=64)
        posterior = timed_fit(name, client, model, stands[:4000])
        report(f"{name}: Laplace's estimate of its error", posterior.laplace_error)
        report(f"{name}: mean log score", log_scores(posterior, stands[4000:], "TSCA").mean())


if __name__ == "__main__":
    with connect() as local, warnings.catch_warnings(action="ignore"):
        for study in (nuggets, canopy, presence):
            study(local)
    conclude()
