"""Five species at Bartlett, with default priors, by MCMC on one core. And how far Laplace is from that."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.against_revision import RELEASE, ess_per_second
from benchmarks.harness import DATA, conclude, ppdist, report, use_one_core
from ppdist import open_posterior
from ppdist.io.posterior import stored_fit

FIT = ["fit", DATA / "bartlett.csv", "--knots", DATA / "bartlett_knots.csv"]
for species in ("BE", "EH", "RM", "SM", "YB"):
    FIT += ["--formula", f"log1p({species}) ~ TC1 + TC2 + TC3 + ELEV + SLOPE"]


def main(folder):
    ppdist(*FIT[:8], "--method", "mode", "--draws", 10, "--out", folder / "compile.zarr")
    seconds = ppdist(*FIT, "--out", folder / "mcmc.zarr")[0]
    posterior = open_posterior(folder / "mcmc.zarr")
    table = posterior.summary()
    report("Seconds for the whole command", seconds)
    report("Evaluations with their gradients, tuning included", stored_fit(posterior).attributes["evaluations"])
    report("Largest R-hat", table["rhat"].max(), most=1.01)
    report(f"Smallest bulk ESS, that of {table['ess_bulk'].idxmin()}", table["ess_bulk"].min())
    rate = table["ess_bulk"].min() / seconds
    report("Smallest ESS per core-second", rate)
    before = ess_per_second(RELEASE, FIT, folder)
    report(f"The same, over the {before:.2f} of {RELEASE}", rate / before, least=4)
    report("Laplace: seconds", ppdist(*FIT, "--method", "laplace", "--out", folder / "laplace.zarr")[0])
    approximate = open_posterior(folder / "laplace.zarr")
    gaps = np.abs(approximate.summary()["q50"] - table["q50"]) / table["sd"]
    report("Laplace: largest gap between medians, in SDs", gaps.max())
    report("Laplace: the same for coefficients", gaps.filter(like="beta").max())
    report("Laplace: laplace_error", approximate.laplace_error, least=gaps.max() * 2 / 3)


if __name__ == "__main__":
    use_one_core()
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
    conclude()
