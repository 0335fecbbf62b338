"""The dynamic model on monthly temperatures, with a fifth of the stations held out; and its cost against the steps."""

import time
import timeit
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import ppdist
from benchmarks.harness import DATA, conclude, report
from benchmarks.scoring import score
from ppdist.core.linalg import blas
from ppdist.inference.registry import target_of
from ppdist.io.tables.sources import read_table
from ppdist.prepare.plots.preparation import prepare

MODEL = ppdist.Model("temp ~ elev + x + y", time="month", dynamic=True, evolving=["Intercept", "elev"])


def each_month(used, held):
    """Least squares on elevation and coordinates: the predictive means and SDs."""
    found = pd.DataFrame(index=held.index, columns=["mean", "sd"], dtype=float)
    for month, new in held.groupby("month"):
        own = used[used["month"] == month]
        design, beyond = (np.column_stack([np.ones(len(t)), t[["elev", "x", "y"]] / [1, 1e3, 1e3]]) for t in (own, new))
        beta, squares = np.linalg.lstsq(design, own["temp"])[:2]
        leverage = np.square(beyond @ np.linalg.pinv(design)).sum(axis=1)
        found.loc[new.index] = np.column_stack([beyond @ beta, np.sqrt(squares / (len(own) - 4) * (1 + leverage))])
    return found


def timed_fit(plots, model=MODEL, **options):
    began = time.perf_counter()
    return ppdist.fit(model, plots, **options), time.perf_counter() - began


def draw_seconds(plots, months, repeats):
    """With the same months again and again."""
    steps = plots["month"].map(months.index)
    table = pd.concat(plots.assign(month=steps + len(months) * k) for k in range(repeats))
    ready, rng = prepare(MODEL, read_table(table, "plots")), np.random.default_rng(0)
    target = target_of(ready.model, *ready.parts)
    with blas.one_thread():
        return min(timeit.repeat(lambda: target.evaluate(target.start(0.8, 0.3)).draw(rng), number=1, repeat=20))


def main():
    table = pd.read_csv(DATA / "ne_temperature.csv.gz")
    stations = table.groupby(["x", "y"]).ngroup()
    out = stations.isin(np.random.default_rng(0).permutation(stations.max() + 1)[: (stations.max() + 1) // 5])
    used, held, months = table[~out], table[out], sorted(table["month"].unique())
    timed_fit(used[used["month"].isin(months[:4])], draws=10, chains=1)  # compiles
    posterior, seconds = timed_fit(used)
    report("Seconds for the fit of 129 months", seconds)
    report("Largest R-hat", posterior.summary()["rhat"].max(), most=1.01)
    report("Smallest ESS", posterior.summary()["ess_bulk"].min())
    theirs = score("A regression for each month", held["temp"], *each_month(used, held).to_numpy().T)
    ours = ppdist.validate(posterior, held).scores.loc["temp", "model"]
    report("Dynamic: RMSE", ours["rmse"], most=theirs["RMSE"])
    report("Dynamic: CRPS", ours["crps"], most=theirs["CRPS"])
    report("Dynamic: coverage", ours["coverage"], least=0.92, most=0.98)
    nearest, seconds = timed_fit(used, replace(MODEL, process="nearest"))
    report("By nearest: seconds", seconds)
    report("By nearest: largest R-hat", nearest.summary()["rhat"].max(), most=1.01)
    sharper = ppdist.validate(nearest, held).scores.loc["temp", "model"]
    report("By nearest: RMSE", sharper["rmse"], most=ours["rmse"])
    report("By nearest: CRPS", sharper["crps"], most=ours["crps"])
    report("By nearest: coverage", sharper["coverage"], least=0.92, most=0.98)
    costs = {repeats: draw_seconds(used, months, repeats) for repeats in (1, 2, 4, 8)}
    for repeats, seconds in costs.items():
        report(f"Milliseconds to filter and draw {len(months) * repeats:,} steps", 1e3 * seconds)
    report("The cost of 8 times the steps, over 8", costs[8] / costs[1] / 8, most=1.25)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ppdist.FitWarning)
    main()
    conclude()
