"""What the papers' studies share: knots on a lattice, a timed fit, and a table with a column for each fit."""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from distributed import Client

import ppdist
from benchmarks.harness import conclude

_INTERVAL = "{:.3g} ({:.3g}, {:.3g})"


def lattice(side, low, high):
    return np.reshape(np.meshgrid(*[np.linspace(low, high, side)] * 2), (2, -1)).T


def table_of(sites, **columns):
    return pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], **columns})


def interval(draws):
    return _INTERVAL.format(*np.quantile(draws, [0.5, 0.025, 0.975]))


def fitted(model, plots, **options):
    """The posterior, and a column that holds its intervals, its time and its diagnostics."""
    began = time.perf_counter()
    posterior = ppdist.fit(model, plots, **options)
    seconds, summary = time.perf_counter() - began, posterior.summary()
    column = {name: _INTERVAL.format(*row) for name, row in summary[["q50", "q2.5", "q97.5"]].iterrows()}
    checks = {"R-hat": summary["rhat"].max(), "ESS": summary["ess_bulk"].min()}
    if posterior.laplace_error is not None:
        checks = {"laplace_error": posterior.laplace_error}
    return posterior, column | checks | {"seconds": seconds}


def held_out(posterior, held, outcomes=("z",), **options):
    """Over all outcomes: the mean squared error, and the coverage of the 95% intervals."""
    found = ppdist.predict(posterior, held, **options)
    observed, low, high, mean = (
        np.reshape(np.asarray(each), (len(held), -1))
        for each in (held[list(outcomes)], found["q2.5"], found["q97.5"], found["mean"])
    )
    return {"MSPE": np.mean((observed - mean) ** 2), "coverage": np.mean((low <= observed) & (observed <= high))}


def missed(posterior, truth):
    """The parameters whose 95% intervals do not hold their true values."""
    summary = posterior.summary()
    return [name for name, value in truth.items() if not summary.at[name, "q2.5"] <= value <= summary.at[name, "q97.5"]]


def show(title, columns):
    cells = pd.DataFrame(columns).map(lambda each: f"{each:.4g}" if isinstance(each, float) else each, "ignore")
    print(f"\n{title}\n{cells.fillna('').to_string()}\n", flush=True)


def run(*studies):
    """Those that the command line names, or else all."""
    named = {study.__name__: study for study in studies}
    if unknown := set(sys.argv[1:]) - set(named):
        sys.exit(f"There is no study {min(unknown)}. Choose from {', '.join(named)}.")
    warnings.simplefilter("ignore")
    with Client(threads_per_worker=1, host="127.0.0.1", dashboard_address=None, memory_limit=0, silence_logs=50):
        for name in sys.argv[1:] or named:
            named[name]()
    conclude()
