"""The fits of two outcomes at Bartlett and of varying coefficients for PM10, against independent ones."""

import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.harness import DATA, REFERENCE, conclude, ppdist, report, use_one_core
from ppdist import open_posterior


def main(folder):
    for name in ("bartlett", "pm10"):
        reference = REFERENCE[name]
        expected = pd.DataFrame(reference["posterior"]).T
        knots = ["--knots", DATA / reference["knots"]] if "knots" in reference else []
        for method, limit in (("mcmc", {"most": 0.25}), ("laplace", {})):
            store, label = folder / f"{name}-{method}.zarr", f"{name}, {method}"
            arguments = DATA / reference["plots"], *knots, *reference["arguments"], "--method", method
            report(f"{label}: seconds", ppdist("fit", *arguments, "--out", store)[0])
            found = (posterior := open_posterior(store)).summary().loc[expected.index]
            report(
                f"{label}: largest distance of a mean, in SDs",
                ((found["mean"] - expected["mean"]) / expected["sd"]).abs().max(),
                **limit,
            )
            report(
                f"{label}: largest relative difference of an SD",
                (found["sd"] / expected["sd"] - 1).abs().max(),
                **limit,
            )
            if method == "mcmc":
                report(f"{label}: smallest bulk ESS", found["ess_bulk"].min())
            else:
                report(f"{label}: laplace_error", posterior.laplace_error)


if __name__ == "__main__":
    use_one_core()
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
    conclude()
