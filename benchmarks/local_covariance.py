"""A covariance that changes across the map against one that does not, on the design of Guhaniyogi (2012), 3.6.1."""

import sys
import time
import warnings

import numpy as np

import ppdist
from benchmarks.harness import conclude, report
from benchmarks.simulating import changing_correlation

SIDE, STRONG = 40, 0.5


def main(seed):
    (plots, truth), posteriors = changing_correlation(seed, SIDE), {}
    for name in ("stationary", "local"):
        model = ppdist.Model(["a ~ c", "b ~ c"], knots="grid:100", local_covariance=name == "local")
        began = time.perf_counter()
        posteriors[name] = ppdist.fit(model, plots)
    report(f"Data set {seed}: seconds", time.perf_counter() - began, most=600)
    report("Largest R-hat", posteriors["local"].summary()["rhat"].max(), most=1.01)
    report("Smallest ESS", posteriors["local"].summary()["ess_bulk"].min(), least=400)
    mapped = ppdist.predict_raster(
        posteriors["local"], bounds=(0, 0, 1, 1), resolution=1 / SIDE, quantity="correlation"
    )
    median, low, high = (mapped[name].to_numpy()[0] for name in ("q50", "q2.5", "q97.5"))
    report(
        "Correlation of the mapped median with the truth", np.corrcoef(median.ravel(), truth.ravel())[0, 1], least=0.5
    )
    right = np.sign(median) == np.sign(truth)
    report(
        f"Share of right signs, where the truth is beyond ±{STRONG}", right[np.abs(truth) > STRONG].mean(), least=0.8
    )
    report("Coverage of the truth by the 95% intervals", ((low <= truth) & (truth <= high)).mean())
    for name, posterior in posteriors.items():  # D is nearly proportional to it
        report(f"Median nugget, {name}, where the truth is 0.5", float(posterior.draws["tau2"].median()))
    criteria = ppdist.compare(posteriors)
    report("D, stationary", criteria.at["stationary", "D"])
    report("D, local", criteria.at["local", "D"], most=criteria.at["stationary", "D"])
    report("Gain in elpd_loo", criteria.at["local", "elpd_loo"] - criteria.at["stationary", "elpd_loo"], least=0)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for each in sys.argv[1:] or range(2):
        main(int(each))
    conclude()
