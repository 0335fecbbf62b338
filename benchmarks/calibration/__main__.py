"""Fit plots that were simulated from the prior. The true values' ranks among the draws must then be uniform.

    python -m benchmarks.calibration [--repeats N] [CASE ...]

A sampler that ignored the data would pass that. So two ranks are also flipped by the sign of a statistic of the plots.
"""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from dask.system import CPU_COUNT
from scipy import stats

import ppdist
from benchmarks.calibration.cases import CASES
from benchmarks.calibration.generating import KNOTS, World, table_of
from benchmarks.harness import conclude, report
from ppdist.core.linalg import blas
from ppdist.io.posterior import parameter_draws
from ppdist.io.tables.sources import read_table
from ppdist.jobs.fitting.running import fit_in_task
from ppdist.model.knots.study_area import StudyArea
from ppdist.prepare.plots.preparation import prepare

LEVEL = 0.001  # for each case, after Bonferroni's correction
CONTROL = "wrong-plots"


def prepared(case, table):
    return prepare(ppdist.Model(knots=KNOTS, **case.options), read_table(table[:-1], "plots"))


def simulated(case, rng):
    knots = KNOTS
    if "adaptive" in case.options:
        ready = prepared(case, table_of({"a": rng.standard_normal(len(table_of({})))}))
        area = StudyArea.of(ready.model.space, ready.model.extent, ready.sites, ready.model.knot_points)
        centres = rng.choice(area.centres, len(KNOTS), axis=1)
        knots = (centres + area.cell * (rng.random(centres.shape) - 0.5)).T
    columns, effect = case.generate(world := World(case.options, rng, knots))
    return table_of(columns), world.truth | {"effect": effect}


def ranks(case, seed, *, swapped=False):
    """As shares of the draws. With `swapped`, the plots are another world's, which the test must notice."""
    table, truth = simulated(case, rng := np.random.default_rng(seed))
    table = simulated(case, rng)[0] if swapped else table
    with warnings.catch_warnings(action="ignore"), blas.one_thread():
        try:
            ready = prepared(case, table)
        except ppdist.InputError:  # such as a single class. Refusing by the plots alone leaves the ranks uniform.
            return {}
        if len(ready.model.family.classes) not in (0, case.classes):
            return {}
        fit = fit_in_task(ready, case.method, case.draws, seed)
        effect = "positive_effect" if "zeros" in case.options else "effect"
        wanted = {"quantity": "coefficients" if "varying" in case.options else effect, "seed": seed, "exact": True}
        found = ppdist.predict(ppdist.Posterior(fit), table[-1:], draws=case.draws, keep_draws=case.draws, **wanted)
    draws = parameter_draws(fit) | {"effect": found["draws"].to_numpy().reshape(case.draws, -1)[:, 0]}
    shares = {name: ((draws[name] < value).sum() + rng.random()) / (case.draws + 1) for name, value in truth.items()}
    signal = table["a"][:-1] == 1 if case.options.get("family") == "multinomial" else table["a"][:-1]
    slope = next(name for name in truth if name.startswith("beta") and name.endswith("c]"))
    for name, statistic in {"effect": signal[0] - signal.mean(), slope: signal.cov(table["c"][:-1])}.items():
        shares[f"{name}, by the plots"] = shares[name] if statistic > 0 else 1 - shares[name]
    return shares


def verdict(shares):
    """The smallest corrected p-value and what has it: Kolmogorov-Smirnov's, of the ranks and of their spread."""
    tests = {name: stats.kstest(own, "uniform").pvalue for name, own in shares.items()}
    tests |= {f"the spread of {name}": stats.kstest(abs(2 * own - 1), "uniform").pvalue for name, own in shares.items()}
    return min(tests, key=tests.get), min(min(tests.values()) * len(tests), 1)


def study(pool, name, repeats):
    began, one = time.perf_counter(), partial(ranks, CASES.get(name, CASES["modified"]), swapped=name == CONTROL)
    shares = pd.DataFrame(pool.map(one, range(repeats))).dropna()
    inside = [(abs(2 * shares.filter(regex="(?<!plots)$") - 1) < level).to_numpy().mean() for level in (0.5, 0.95)]
    print(
        f"{name}: {len(shares)} fits in {time.perf_counter() - began:.0f} s, {shares.shape[1]} quantities. "
        "The 50% and 95% intervals hold {:.3f} and {:.3f}.".format(*inside)
    )
    return verdict(shares)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join([*CASES, CONTROL]))
    parser.add_argument("--repeats", type=int, default=200)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - {*CASES, CONTROL}:
        parser.error(f"There is no case {min(unknown)}.")
    with ProcessPoolExecutor(CPU_COUNT) as workers:
        for each in arguments.cases or [*CASES, CONTROL]:
            worst, p = study(workers, each, arguments.repeats)
            report(f"    corrected p, at {worst}", p, **{"most" if each == CONTROL else "least": LEVEL})
    conclude()
