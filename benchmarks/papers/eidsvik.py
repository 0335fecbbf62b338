"""Eidsvik, Finley, Banerjee and Rue (2012), 4.1: Laplace beside MCMC, for a Gaussian and a binomial response."""

import numpy as np
from scipy.special import expit

import ppdist
from benchmarks.harness import report
from benchmarks.papers.study import fitted, held_out, lattice, run, show, table_of
from benchmarks.simulating import surfaces

PRIORS = {"beta": "N(0,10000)", "sigma2": "IG(2,1)", "phi": "U(0.03,3)"}


def simulated():
    rng = np.random.default_rng(2012)
    sites, (a, b) = rng.uniform(1, 100, (750, 2)), rng.standard_normal((2, 750))
    eta = 0.1 + 0.5 * a + b + 5**0.5 * surfaces(sites, 0.06, 1, rng)[0]
    table = table_of(sites, a=a, b=b, value=eta + rng.standard_normal(750), successes=rng.binomial(10, expit(eta)))
    return table[:500], table[500:]


def both_methods(title, outcome, quantity, **options):
    (plots, held), columns = simulated(), {}
    for side in (None, 8, 10, 16):
        where = {"knots": lattice(side, 1, 100)} if side else {"process": "full"}
        model, name, summaries = ppdist.Model(f"{outcome} ~ a + b", **options, **where), side**2 if side else "full", {}
        for method in ("mcmc", "laplace"):
            posterior, column = fitted(model, plots, method=method, draws=500)
            columns[f"{method}, {name}"] = column | held_out(posterior, held, [outcome], quantity=quantity)
            summaries[method] = posterior.summary()
        gaps = (summaries["laplace"]["q50"] - summaries["mcmc"]["q50"]).abs() / summaries["mcmc"]["sd"]
        report(f"{title}, {name}: largest gap between the methods' medians, in SDs", gaps.max(), most=0.25)
    show(title, columns)


def table1():
    both_methods("Table 1", "value", None, priors=PRIORS | {"tau2": "IG(2,1)"})


def table2():
    both_methods("Table 2", "successes", "count", priors=PRIORS, family="binomial", trials=10)


if __name__ == "__main__":
    run(table1, table2)
