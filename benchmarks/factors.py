"""Thirty simulated species at 2,000 plots on four factors, on all cores, against a fit of each species alone."""

import tempfile
import warnings
from pathlib import Path

import numpy as np

import ppdist
from benchmarks import harness
from benchmarks.harness import conclude, report
from benchmarks.simulating import community


def log_scores(posterior, held, species):
    """The (plots, species) log probabilities of what the held-out plots have."""
    probabilities = ppdist.predict(posterior, held)["mean"].transpose("site", ...).to_numpy().reshape(len(held), -1)
    return np.log(np.where(held[species], probabilities, 1 - probabilities))


def main(folder):
    plots, held = community(0)
    species = list(plots.columns[4:])
    plots.to_csv(folder / "plots.csv", index=False)
    model = "--formula", f"{', '.join(species)} ~ elev + wet", "--family", "binomial", "--factors", 4
    seconds, _ = harness.ppdist("fit", folder / "plots.csv", *model, "--out", folder / "fit.zarr")
    report("Seconds for the whole command", seconds, most=600)
    posterior = ppdist.open_posterior(folder / "fit.zarr")
    table = posterior.summary()
    report(f"Largest R-hat, that of {table['rhat'].idxmax()}", table["rhat"].max())
    report(f"Smallest bulk ESS, that of {table['ess_bulk'].idxmin()}", table["ess_bulk"].min())
    report("Smallest bulk ESS of a coefficient", table.filter(like="beta", axis=0)["ess_bulk"].min())
    print(table.filter(like="range", axis=0)[["q2.5", "q50", "q97.5"]], "\nTrue:", 3 / np.geomspace(20, 4, 4))
    together = log_scores(posterior, held, species)
    fits = (
        ppdist.fit(ppdist.Model(f"{name} ~ elev + wet", family="binomial"), plots, method="ccd") for name in species
    )
    alone = np.hstack([log_scores(fit, held, [name]) for fit, name in zip(fits, species, strict=True)])
    gains = (together - alone).mean(axis=1)
    report("Mean held-out log score of separate fits", alone.mean())
    report("The same with factors", together.mean(), least=alone.mean())
    report("Standard error of the difference", gains.std(ddof=1) / len(gains) ** 0.5)
    report("Species that the factors predict better", (together.mean(axis=0) > alone.mean(axis=0)).sum())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        main(Path(scratch))
    conclude()
