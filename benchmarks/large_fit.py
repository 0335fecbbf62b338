"""A million plots on 256 knots: the workers' memory in a whole fit, and the time of an evaluation against n.

The argument `memory` or `time` runs one part alone. Only the second needs an idle machine.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from benchmarks.harness import cluster, conclude, peak_mib, ppdist, report
from ppdist import Model, open_posterior
from ppdist.cluster.clients import connect
from ppdist.inference.registry import target_of
from ppdist.io.posterior import stored_fit
from ppdist.io.tables.sources import read_table
from ppdist.jobs.fitting.shards import placed
from ppdist.prepare.plots.preparation import prepare

PLOTS, SIGMA2, TAU2, PHI = 1_000_000, 4.0, 1.0, 6e-5
KNOTS = pd.DataFrame(1e6 + 6250 * (np.mgrid[:16, :16].reshape(2, -1).T + 0.5), columns=["x", "y"])


def simulate():
    """From the modified process itself, so that the fit can be checked against the truth."""
    rng = np.random.default_rng(0)
    sites, cover = 1e6 + 1e5 * rng.random((PLOTS, 2)), rng.random(PLOTS)
    whitener, z = np.linalg.inv(np.linalg.cholesky(np.exp(-PHI * cdist(KNOTS, KNOTS)))), rng.standard_normal(256)
    height = 10 + 5 * cover
    for part in np.array_split(np.arange(PLOTS), 100):
        basis = np.exp(-PHI * cdist(sites[part], KNOTS)) @ whitener.T
        height[part] += rng.normal(SIGMA2**0.5 * basis @ z, np.sqrt(TAU2 + SIGMA2 * (1 - (basis**2).sum(axis=1))))
    return pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "cover": cover, "height": height})


def memory(folder, plots):
    plots.to_csv(folder / "plots.csv", index=False)
    KNOTS.to_csv(folder / "knots.csv", index=False)
    options = ["--formula", "height ~ cover", "--knots", folder / "knots.csv", "--chains", 2, "--draws", 50]
    with cluster(folder, 2) as (address, (scheduler, *workers)):
        seconds, client = ppdist(
            "fit", folder / "plots.csv", *options, "--out", folder / "fit.zarr", "--scheduler", address
        )
        report("Peak MiB of a worker", max(map(peak_mib, workers)), most=2048)
        report("Peak MiB of the scheduler", peak_mib(scheduler))
    posterior = open_posterior(folder / "fit.zarr")
    report("Peak MiB of the client", client)
    report("Seconds for the whole command", seconds)
    report("Likelihood evaluations", stored_fit(posterior).attributes["evaluations"])
    for name, truth in {"sigma2": SIGMA2, "tau2": TAU2, "phi": PHI, "beta[cover]": 5}.items():
        row = posterior.summary().loc[name]
        report(f"Posterior SDs from the truth: {name}", abs(row["mean"] - truth) / row["sd"], most=4)


def timing(folder, plots):
    sizes, seconds = (125_000, 250_000, 500_000, PLOTS), {}
    with cluster(folder, 2) as (address, _), connect(scheduler=address) as client:
        for size in sizes * 2:
            ready = prepare(Model("height ~ cover", knots=KNOTS), read_table(plots[:size], "plots", ("x", "y")))
            with placed(client, target_of(ready.model, ready.parts[0])) as (_, target):
                for _ in range(4):
                    began = time.perf_counter()
                    target.evaluate(target.start(0.8, 0.3))
                    seconds[size] = min(seconds.get(size, np.inf), time.perf_counter() - began)
    for size in sizes:
        report(f"Seconds per evaluation on two workers, {size:,} plots", seconds[size])
    report("Exponent of n", np.polyfit(np.log(sizes), np.log([seconds[size] for size in sizes]), 1)[0], most=1.1)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or ("memory", "time"):
            {"memory": memory, "time": timing}[name](Path(scratch), simulate())
    conclude()
