"""36 adaptive knots against 36 fixed ones, on the design of Guhaniyogi (2012), 2.3.1."""

import time
import warnings

import numpy as np

import ppdist
from benchmarks.harness import conclude, report
from benchmarks.simulating import short_range

PRIORS = {"phi": "U(3,300)", "sigma2": "IG(2,1)", "tau2": "IG(2,1)"}
MODELS = {
    "Fixed": {},
    "Log-Gaussian": {"adaptive": "log-gaussian"},
    "Mixture": {"adaptive": "mixture"},
    "Uniform": {"adaptive": "uniform"},
    "Frozen after warm-up": {"adaptive": "log-gaussian", "freeze": True},
    "Fixed, with the nearest process": {"process": "nearest"},
}


def timed(action, *arguments, **options):
    began = time.perf_counter()
    return action(*arguments, **options), time.perf_counter() - began


def main():
    (plots, held), posteriors, errors = short_range(0), {}, {}
    for name, options in MODELS.items():
        posteriors[name], seconds = timed(
            ppdist.fit, ppdist.Model("z ~ 1", knots="grid:36", priors=PRIORS, **options), plots
        )
        scores = ppdist.validate(posteriors[name], held).scores.loc["z", "model"]
        errors[name] = scores["rmse"] ** 2
        report(
            f"{name}: mean squared error at the held-out plots",
            errors[name],
            most=errors["Fixed"] if options else np.inf,
        )
        report(f"{name}: coverage", scores["coverage"])
        report(f"{name}: largest R-hat", posteriors[name].summary()["rhat"].max())
        report(f"{name}: seconds", seconds, most=600)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
    conclude()
