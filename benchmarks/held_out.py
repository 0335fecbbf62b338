"""Held-out log scores of presence and of classes, against the same model with no spatial process."""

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


def compare(client, name, plots, formula, family, knots, coords):
    plots, outcome = plots.sample(frac=1, random_state=0), formula.split()[0]
    held, used, scores = plots[: len(plots) // 5], plots[len(plots) // 5 :], []
    for options in ({"process": "none"}, {"knots": knots}):
        began, model = time.perf_counter(), ppdist.Model(formula, family=family, **options)
        posterior = ppdist.fit(model, used, coords=coords, method="laplace", client=client)
        report(f"{name}, process {model.process}: seconds to fit", time.perf_counter() - began)
        report(f"{name}, process {model.process}: Laplace's estimate of its error", posterior.laplace_error)
        scores.append(log_scores(posterior, held, outcome))
        report(f"{name}, process {model.process}: mean log score", scores[-1].mean())
    gains = scores[1] - scores[0]
    report(f"{name}: the gain, in its standard errors", gains.mean() / gains.std() * len(gains) ** 0.5, least=2)


if __name__ == "__main__":
    with connect() as local, warnings.catch_warnings(action="ignore"):
        compare(local, "Hemlock", pd.read_csv(DATA / HEMLOCK["plots"]), HEMLOCK_FORMULA, "binomial", 200, ("x", "y"))
        trees = pd.read_csv(DATA / "zurich.csv", dtype={"SPP": str})
        compare(local, "Zurich", trees, "SPP ~ log(DBH)", "multinomial", 144, ("X_TREE", "Y_TREE"))
    conclude()
