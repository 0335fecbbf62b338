"""Presence at 200,000 simulated sites by `nearest` and Laplace, on all cores. And how chains mix where it is rare.

python -m benchmarks.many_sites [many] [rare]
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import fft, special

import ppdist
from benchmarks import harness
from benchmarks.harness import conclude, report

SIDE, RANGE, VARIANCE = 2048, 100.0, 2.0  # in pixels


def presence(count, intercept, effective_range, rng):
    """Plots at pixels of one exponential process on a torus, with the true probability of each."""
    lags = np.minimum(np.arange(SIDE), SIDE - np.arange(SIDE))
    spectrum = fft.rfft2(np.exp(-3 * np.hypot(lags[:, None], lags) / effective_range)).real
    process = fft.irfft2(np.sqrt(np.maximum(spectrum, 0)) * fft.rfft2(rng.standard_normal((SIDE, SIDE))))
    rows, columns = np.divmod(rng.choice(SIDE**2, count, replace=False), SIDE)
    wet = rng.standard_normal(count)
    truth = special.expit(intercept + 0.5 * wet + VARIANCE**0.5 * process[rows, columns])
    table = {"x": columns + 1000.0, "y": rows + 1000.0, "wet": wet, "present": rng.binomial(1, truth), "truth": truth}
    return pd.DataFrame(table)


def log_score(truth, probabilities):
    """Its expectation over the presence at the held-out plots."""
    return float(np.mean(truth * np.log(probabilities) + (1 - truth) * np.log1p(-probabilities)))


def many(folder):
    table = presence(202_000, -1, RANGE, np.random.default_rng(0))
    table[2000:].to_parquet(folder / "plots.parquet")
    held, scores = table[:2000], {}
    for process in ("nearest", "modified"):
        model = "--formula", "present ~ wet", "--family", "binomial", "--process", process
        method = "--method", "laplace" if process == "nearest" else "mode"
        out = folder / f"{process}.zarr"
        seconds, peak = harness.ppdist("fit", folder / "plots.parquet", *model, *method, "--out", out)
        scores[process] = log_score(held["truth"], ppdist.predict(out, held)["mean"].to_numpy())
        if process == "nearest":
            report("Seconds for the whole command", seconds, most=600)
            report("Its peak memory, in GiB", peak / 1024, most=4)
            posterior = ppdist.open_posterior(out)
            report("laplace_error", posterior.laplace_error)
            print(
                posterior.summary()[["q2.5", "q50", "q97.5"]], f"\nTrue: sigma2 {VARIANCE}, range {RANGE}", flush=True
            )
    report("Held-out log score by modified", scores["modified"])
    report("The same by nearest", scores["nearest"], least=scores["modified"])
    report("The same of the true probabilities", log_score(held["truth"], held["truth"]))


def rare(folder):
    plots = presence(600, -4.5, 4 * RANGE, np.random.default_rng(1))
    posterior = ppdist.fit(ppdist.Model("present ~ wet", family="binomial", process="nearest", knots=16), plots)
    report("Plots with presence, of 600", plots["present"].sum())
    report("Largest R-hat", posterior.summary()["rhat"].max(), most=1.01)
    report("Smallest bulk ESS", posterior.summary()["ess_bulk"].min(), least=400)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        for name in sys.argv[1:] or ["many", "rare"]:
            {"many": many, "rare": rare}[name](Path(scratch))
    conclude()
