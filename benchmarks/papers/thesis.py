"""Guhaniyogi (2012): adaptive knots (2.3.1), a local covariance (3.6.1), and three processes compared (4.5)."""

import numpy as np
import pandas as pd

import ppdist
from benchmarks.harness import DATA, report
from benchmarks.papers.study import fitted, held_out, interval, lattice, missed, run, show, table_of
from benchmarks.simulating import changing_correlation, short_range, surfaces

VARIANCES = {"sigma2": "IG(2,1)", "tau2": "IG(2,1)"}


def compared(models, plots, **options):
    """The posteriors, and their columns with the thesis's criteria."""
    fits = {name: fitted(model, plots, **options) for name, model in models.items()}
    posteriors = {name: posterior for name, (posterior, _) in fits.items()}
    criteria = ppdist.compare(posteriors)[["G", "P", "D", "pD", "DIC"]]
    return posteriors, {name: column | dict(criteria.loc[name]) for name, (_, column) in fits.items()}


def processes(formula, knots, priors):
    each = {"none": {}, "plain": {"knots": knots}, "modified": {"knots": knots}}
    each["tapered"] = {"knots": knots, "taper": 0.06}
    return {name: ppdist.Model(formula, process=name, priors=priors, **own) for name, own in each.items()}


def report_order(title, columns):
    scores = [column["D"] for column in columns.values()]
    report(f"{title}: D over that of the process before, at most", max(np.divide(scores[1:], scores[:-1])), most=1)


def table21():
    """The thesis's main comparison: 36 adaptive knots against 225 fixed ones, with 36 fixed ones as a control."""
    plots, held = short_range(0)
    priors = VARIANCES | {"phi": "U(3,300)"}
    models = {f"fixed, {side**2}": ppdist.Model("z ~ 1", knots=f"grid:{side**2}", priors=priors) for side in (6, 15)}
    models["adaptive, 36"] = ppdist.Model("z ~ 1", knots="grid:36", adaptive="log-gaussian", priors=priors)
    posteriors, columns = compared(models, plots, draws=500)
    errors = {}
    for name, posterior in posteriors.items():
        columns[name] |= held_out(posterior, held)
        predicted = ppdist.predict(posterior, held)
        errors[name] = np.square(predicted["mean"].to_numpy() - held["z"].to_numpy())
        # The thesis may score a draw. A draw's squared error adds the predictive variance to the mean's.
        columns[name]["MSPE of a draw"] = errors[name].mean() + float(np.square(predicted["sd"]).mean())
    show("Table 2.1", columns)
    for name in list(models)[:-1]:
        excess = errors["adaptive, 36"] - errors[name]
        report(f"MSPE of 36 adaptive knots less that of {name}", excess.mean(), most=0)
        report("  Its standard error", excess.std(ddof=1) / len(excess) ** 0.5)


def table31():
    plots, formulas = changing_correlation(0, 40)[0], ["a ~ c", "b ~ c"]
    models = {"stationary": ppdist.Model(formulas, process="full")}
    for side in (10, 15):
        models[f"local, {side**2}"] = ppdist.Model(formulas, knots=lattice(side, 0, 1), local_covariance=True)
    columns = compared(models, plots, draws=500)[1]
    show("Table 3.1", columns)
    for name in list(models)[1:]:
        report(f"D, {name}", columns[name]["D"], most=columns["stationary"]["D"])


def table41():
    sites = (rng := np.random.default_rng(41)).random((1100, 2))
    plots = table_of(sites, z=8.26 + 6**0.5 * surfaces(sites, 4, 1, rng)[0] + rng.normal(0, 0.5**0.5, len(sites)))
    columns = compared(processes("z ~ 1", rng.random((30, 2)), VARIANCES | {"phi": "U(2.2,7.34)"}), plots)[1]
    show("Table 4.1", columns)
    report_order("Table 4.1", columns)


def table42():
    """The thesis has its priors on the entries of A. Ours are the defaults for K."""
    sites = (rng := np.random.default_rng(42)).random((1000, 2))
    spatial = [[3, 0], [0.9, 2]] @ np.vstack([surfaces(sites, phi, 1, rng) for phi in (4, 6)])
    first, second = [[5], [1]] + spatial + np.sqrt([[0.5], [0.4]]) * rng.standard_normal(spatial.shape)
    models = processes(["a ~ 1", "b ~ 1"], rng.random((50, 2)), {"tau2": "IG(2,1)", "phi": "U(1,8)"})
    del models["none"]
    posteriors, columns = compared(models, table_of(sites, a=first, b=second), draws=500)
    for name, posterior in posteriors.items():
        roots = np.linalg.cholesky(posterior.draws["K"].to_numpy())
        columns[name] |= {f"A{j + 1}{k + 1}": interval(roots[..., j, k]) for j, k in ((0, 0), (1, 0), (1, 1))}
    show("Table 4.2", columns)
    report_order("Table 4.2", columns)
    wrong = missed(posteriors["plain"], {"tau2[a]": 0.5, "tau2[b]": 0.4})
    report("Nuggets that the plain process misses, of 2", len(wrong), least=2)


def zurich():
    """The thesis does not say which 1,320 trees it takes. Ours are a random sample, and the rest are held out."""
    trees = pd.read_csv(DATA / "zurich.csv").sample(frac=1, random_state=0)
    places = trees[["X_TREE", "Y_TREE"]].to_numpy()
    table = table_of((places - places.min(axis=0)) / np.ptp(places, axis=0), VOL=trees["VOL"], DBH=trees["DBH"])
    models = processes("VOL ~ DBH", lattice(6, 0, 1), VARIANCES | {"phi": "U(0.5,6)"})
    posteriors, columns = compared(models, table[:1320])
    show("Table 4.3", {name: columns[name] | held_out(posteriors[name], table[1320:], ["VOL"]) for name in models})
    report_order("Table 4.3", columns)


if __name__ == "__main__":
    run(table21, table31, table41, table42, zurich)
