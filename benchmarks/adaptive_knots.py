"""36 adaptive knots against 36 fixed ones, on the design of Guhaniyogi (2012), 2.3.1.

python -m benchmarks.adaptive_knots [MODEL ...]
"""

import sys
import time
import warnings

import numpy as np
from arviz_stats.base import array_stats

import ppdist
from benchmarks.harness import conclude, report
from benchmarks.simulating import short_range

PRIORS = {"phi": "U(3,300)", "sigma2": "IG(2,1)", "tau2": "IG(2,1)"}
MODELS = {
    "log-gaussian": {"adaptive": "log-gaussian"},
    "mixture": {"adaptive": "mixture"},
    "uniform": {"adaptive": "uniform"},
    "frozen": {"adaptive": "log-gaussian", "freeze": True},
    "nearest": {"process": "nearest"},
}


def prediction_rhats(posterior, held):
    """The R-hat of the predictive draws at each held-out plot. With all draws kept, they come chain by chain."""
    chains, draws = posterior.draws["tau2"].shape
    kept = ppdist.predict(posterior, held, draws=chains * draws, keep_draws=chains * draws)["draws"]
    return array_stats.rhat(kept.transpose("site", ...).to_numpy().reshape(len(held), chains, draws))


def judge(name, options, worst_error=np.inf):
    """Fit a model, and return its mean squared error at the held-out plots."""
    plots, held = short_range(0)
    began = time.perf_counter()
    posterior = ppdist.fit(ppdist.Model("z ~ 1", knots="grid:36", priors=PRIORS, **options), plots)
    report(f"{name}: seconds", time.perf_counter() - began, most=600)
    scores = ppdist.validate(posterior, held).scores.loc["z", "model"]
    report(f"{name}: mean squared error at the held-out plots", scores["rmse"] ** 2, most=worst_error)
    report(f"{name}: coverage", scores["coverage"])
    table = posterior.summary()
    report(f"{name}: largest R-hat of a parameter, that of {table['rhat'].idxmax()}", table["rhat"].max(), most=1.05)
    report(f"{name}: smallest bulk ESS", table["ess_bulk"].min())
    report(f"{name}: largest R-hat of a held-out prediction", prediction_rhats(posterior, held).max(), most=1.05)
    return scores["rmse"] ** 2


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    fixed = judge("fixed", {})
    for name in sys.argv[1:] or MODELS:
        judge(name, MODELS[name], fixed)
    conclude()
