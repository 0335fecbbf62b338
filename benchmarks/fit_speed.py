"""Effective draws per likelihood evaluation, and the evaluation's share of the matrix-product rate, on one core."""

import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.against_revision import RELEASE, ess_per_second
from benchmarks.harness import BCEF, BCEF_FIT, DATA, conclude, ppdist, report, use_one_core
from ppdist import Model, open_posterior
from ppdist.inference.registry import target_of
from ppdist.io.posterior import stored_fit
from ppdist.io.tables.sources import read_table
from ppdist.prepare.plots.preparation import prepare


def seconds(function, repeats):
    began = time.perf_counter()
    for _ in range(repeats):
        function()
    return (time.perf_counter() - began) / repeats


def main(folder):
    use_one_core()
    ppdist(*BCEF_FIT, "--out", folder / "compile.zarr", "--draws", 10, "--chains", 1)
    whole, _ = ppdist(*BCEF_FIT, "--out", folder / "fit.zarr")
    posterior = open_posterior(folder / "fit.zarr")
    ess, evaluations = posterior.summary()["ess_bulk"].min(), stored_fit(posterior).attributes["evaluations"]
    report("Seconds for the whole command", whole)
    report("Likelihood evaluations, tuning included", evaluations)
    report("Smallest ESS", ess)
    report("Smallest ESS per evaluation", ess / evaluations, least=0.2)
    report("Smallest ESS per second", ess / whole, least=100)
    before = ess_per_second(RELEASE, BCEF_FIT, folder)
    report(f"The same, over the {before:.1f} of {RELEASE}", ess / whole / before)
    for options in (("--ess", 400), ("--method", "laplace"), ("--method", "ccd"), ("--method", "mode")):
        took, _ = ppdist(*BCEF_FIT, *options, "--out", folder / f"{options[1]}.zarr")
        report("Seconds with {} {}".format(*options), took)

    table = read_table(DATA / BCEF["plots"], "plots", ("x", "y"))
    ready = prepare(Model("FCH ~ PTC", knots=DATA / BCEF["knots"]), table)
    target, square = target_of(ready.model, ready.parts[0]), np.random.default_rng(0).random((2000, 2000))
    position = target.start(0.7, 0.15)
    operations = 2 * len(table.frame) * ready.model.knots.shape[1] ** 2
    # In alternation, so that both see the same machine.
    timings = [(seconds(lambda: target.evaluate(position), 50), seconds(lambda: square @ square, 1)) for _ in range(21)]
    evaluation, product = np.median(timings, axis=0)
    report("Milliseconds per evaluation", 1000 * evaluation)
    report("GFLOP/s of a 2000 × 2000 float64 product", 2 * 2000**3 / product / 1e9)
    report("2nm² per evaluation, as a share of that rate", operations / evaluation / (2 * 2000**3 / product), least=0.5)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
    conclude()
