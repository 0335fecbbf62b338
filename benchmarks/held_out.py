"""Held-out log scores of presence and of classes: with no spatial process, on knots, and by `nearest`.

python -m benchmarks.held_out [hemlock] [zurich]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd

import ppdist
from benchmarks.harness import DATA, HEMLOCK, HEMLOCK_FORMULA, conclude, report
from ppdist.cluster.clients import connect


def log_scores(posterior, held, outcome):
    """Of what was observed at each site."""
    mean = ppdist.predict(posterior, held)["mean"]
    if "class" in mean.dims:
        return np.log(
            mean.to_pandas().to_numpy()[np.arange(len(held)), mean.indexes["class"].get_indexer(held[outcome])]
        )
    return np.log(np.where(held[outcome], mean, 1 - mean))


def compare(client, name, plots, formula, family, coords, *processes):
    """Each of the `processes` is the options of a model, and is compared with the one before it."""
    plots, outcome = plots.sample(frac=1, random_state=0), formula.split()[0]
    held, used, scores = plots[: len(plots) // 5], plots[len(plots) // 5 :], []
    for options in ({"process": "none"}, *processes):
        began, model = time.perf_counter(), ppdist.Model(formula, family=family, **options)
        posterior = ppdist.fit(model, used, coords=coords, method="laplace", client=client)
        report(f"{name}, process {model.process}: seconds to fit", time.perf_counter() - began)
        report(f"{name}, process {model.process}: Laplace's estimate of its error", posterior.laplace_error)
        scores.append(log_scores(posterior, held, outcome))
        report(f"{name}, process {model.process}: mean log score", scores[-1].mean())
        if len(scores) > 1:
            gains = scores[-1] - scores[-2]
            lead = gains.mean() / gains.std() * len(gains) ** 0.5
            report(f"{name}, process {model.process}: the gain, in its standard errors", lead, least=2)


def hemlock(client):
    stands = pd.read_csv(DATA / HEMLOCK["plots"])
    compare(client, "Hemlock", stands, HEMLOCK_FORMULA, "binomial", ("x", "y"), {"knots": 200})


def zurich(client):
    trees = pd.read_csv(DATA / "zurich.csv", dtype={"SPP": str})
    sharp = {"process": "nearest", "knots": 36, "separate": True}
    compare(client, "Zurich", trees, "SPP ~ log(DBH)", "multinomial", ("X_TREE", "Y_TREE"), {"knots": 144}, sharp)


if __name__ == "__main__":
    with connect() as local, warnings.catch_warnings(action="ignore"):
        for study in (hemlock, zurich):
            if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
                study(local)
    conclude()
