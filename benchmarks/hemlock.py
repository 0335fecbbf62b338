"""MCMC for presence data on one core: agreement with an independent fit, and effective draws per second."""

import tempfile
from pathlib import Path

from benchmarks.harness import HEMLOCK, conclude, hemlock_fit, ppdist, report, use_one_core
from ppdist import open_posterior


def main(folder):
    use_one_core()
    command = hemlock_fit(folder)
    ppdist(*command, "--out", folder / "compile.zarr", "--draws", 10, "--chains", 1)
    whole, _ = ppdist(*command, "--out", folder / "fit.zarr")
    table = open_posterior(folder / "fit.zarr").summary()
    for name, expected in HEMLOCK["posterior"].items():
        gap = abs(table.at[name, "mean"] - expected["mean"]) / expected["sd"]
        report(f"{name}: distance of the mean, in reference SDs", gap, most=0.25)
        report(f"{name}: relative difference of the SD", abs(table.at[name, "sd"] / expected["sd"] - 1), most=0.25)
    report("Seconds for the whole command", whole)
    report("Largest R-hat", table["rhat"].max(), most=1.01)
    report("Smallest ESS, the intercept included", table["ess_bulk"].min())
    report("Smallest ESS per core-second", table["ess_bulk"].min() / whole, least=6)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
    conclude()
