"""Finley, Sang, Banerjee and Gelfand (2009): the modified process, six outcomes, greedy knots, and Bartlett."""

import tempfile
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import ppdist
from benchmarks import harness
from benchmarks.harness import DATA, report
from benchmarks.papers.study import fitted, held_out, lattice, missed, run, show, table_of
from benchmarks.simulating import surfaces

SPECIES = ["BE", "EH", "RM", "SM", "YB"]

# The true values of Table 2, and the paper's prior for each decay.
OUTCOMES = [f"y{j}" for j in range(1, 7)]
COVARIANCE = pd.DataFrame(
    [
        [50, 25, 25, -25, 0, 0],
        [25, 50, 25, -25, 0, 0],
        [25, 25, 50, -25, 0, 0],
        [-25, -25, -25, 50, 0, 0],
        [0, 0, 0, 0, 50, 45],
        [0, 0, 0, 0, 45, 50],
    ],
    OUTCOMES,
    OUTCOMES,
)
NUGGETS = pd.Series([25, 50] * 3, OUTCOMES)
DECAYS = pd.Series([0.004] * 4 + [0.015] * 2, OUTCOMES)
DECAY_PRIOR = {"phi": "U(0.003,3)"}


def table1():
    rng, columns = np.random.default_rng(1), {}
    sites = rng.uniform(0, 100, (3000, 2))
    table = table_of(sites, z=1 + surfaces(sites, 0.06, 1, rng)[0] + rng.standard_normal(len(sites)))
    for side in (7, 12, 30):
        for process in ("plain", "modified"):
            model = ppdist.Model("z ~ 1", process=process, knots=lattice(side, 0, 100))
            posterior, column = fitted(model, table[:2000], method="laplace")
            columns[f"{process}, {side**2}"] = column | {"RMSPE": held_out(posterior, table[2000:])["MSPE"] ** 0.5}
        wrong = missed(posterior, {"beta[Intercept]": 1, "sigma2": 1, "tau2": 1})
        report(f"True values outside the modified process's intervals on {side**2} knots, of 3", len(wrong), most=1)
    show("Table 1", columns)


def six_outcomes():
    """The design of Table 2: 1,000 plots to fit, and 1,000 to hold out."""
    sites = (rng := np.random.default_rng(3)).uniform(0, 1000, (2000, 2))
    spatial = np.linalg.cholesky(COVARIANCE) @ np.vstack([surfaces(sites, phi, 1, rng) for phi in DECAYS])
    values = 1 + spatial + np.sqrt(NUGGETS.to_numpy())[:, None] * rng.standard_normal(spatial.shape)
    table = table_of(sites, **dict(zip(OUTCOMES, values, strict=True)))
    return table[:1000], table[1000:]


def joint_priors(names):
    """What the paper's inverse Wisharts imply for these outcomes. Its scales are variograms' estimates of ours."""
    freedom = len(names) + 1
    return {"K": f"IW({freedom},50)", "Psi": f"IW({freedom},{','.join(map(str, NUGGETS[names]))})"} | DECAY_PRIOR


def joint_truth(names):
    """The true values of a joint fit of these outcomes, by their names in a summary."""
    truth = {f"beta[{name},Intercept]": 1 for name in names}
    truth |= {f"phi[{name}]": DECAYS[name] for name in names}
    for column, row in combinations_with_replacement(names, 2):
        truth[f"K[{row},{column}]"] = COVARIANCE.at[row, column]
        truth[f"Psi[{row},{column}]"] = NUGGETS[row] * (row == column)
    return truth


def fit_six(process, side, most_misses=np.inf, chains=4, draws=300, **options):
    """Fit all six outcomes of Table 3 with this process, on a grid of knots with this side."""
    plots, held = six_outcomes()
    formulas = [f"{name} ~ 1" for name in OUTCOMES]
    knots = lattice(side, 0, 1000)
    model = ppdist.Model(formulas, process=process, knots=knots, priors=joint_priors(OUTCOMES), **options)
    posterior, column = fitted(model, plots, chains=chains, draws=draws)
    case = f"{process}, {side**2}"
    show("Table 3", {case: column | held_out(posterior, held, OUTCOMES)})
    truth = joint_truth(OUTCOMES)
    print("Missed:", *(wrong := missed(posterior, truth)))
    report(f"True values outside their intervals, of {len(truth)}: {case}", len(wrong), most=most_misses)


def table3():
    fit_six("modified", 8, most_misses=7)


def more_knots():
    """A control for Table 3, on the paper's second grid."""
    fit_six("modified", 10)


def nearest():
    """A control for Table 3, by a process that knows the residual to be correlated. Few neighbours save time."""
    fit_six("nearest", 3, most_misses=7, chains=2, draws=200, neighbours=6)


def alone():
    """Controls for Table 3: each outcome by itself, on the paper's three grids and by `nearest`.

    The processes that an outcome mixes all have the same decay, so its own model is the true one.
    """
    plots, _ = six_outcomes()
    cases = {f"modified, {side**2}": {"knots": lattice(side, 0, 1000)} for side in (8, 10, 15)}
    cases["nearest, 64"] = {"process": "nearest", "knots": lattice(8, 0, 1000)}
    counts = {}
    for case, options in cases.items():
        columns = {}
        counts[case] = 0
        for name in OUTCOMES:
            # These are the margins of the paper's inverse Wisharts.
            priors = {"sigma2": "IG(1,25)", "tau2": f"IG(1,{NUGGETS[name] / 2})"} | DECAY_PRIOR
            posterior, column = fitted(ppdist.Model(f"{name} ~ 1", priors=priors, **options), plots, method="laplace")
            wrong = missed(posterior, {"sigma2": COVARIANCE.at[name, name], "tau2": NUGGETS[name], "phi": DECAYS[name]})
            columns[name] = column | {"missed": " ".join(wrong)}
            counts[case] += len(wrong)
        show(f"Each outcome alone: {case}", columns)
    for case, count in counts.items():
        # Of 18 independent 95% intervals, more than 3 miss about once in a hundred data sets.
        report(f"True values outside their intervals, of 18: {case}", count, most=3 if "nearest" in case else np.inf)


def fit_pair(names, cases):
    """Fit two outcomes of Table 3 with each case's process, side of its grid of knots, and prior for the decays."""
    plots, _ = six_outcomes()
    truth = joint_truth(names)
    columns = {}
    for process, side, prior in cases:
        priors = joint_priors(names) | {"phi": prior}
        formulas = [f"{name} ~ 1" for name in names]
        model = ppdist.Model(formulas, process=process, knots=lattice(side, 0, 1000), priors=priors)
        posterior, column = fitted(model, plots, draws=300)
        case = f"{process}, {side**2}, {prior}"
        wrong = missed(posterior, truth)
        columns[case] = column | {"missed": " ".join(wrong)}
        report(f"True values outside their intervals, of {len(truth)}: {case}", len(wrong))
    show(f"{' and '.join(names)} together", columns)


def long_ranges():
    """Controls for Table 3: the third and fourth outcomes, whose processes all have the same decay."""
    prior = DECAY_PRIOR["phi"]
    fit_pair(["y3", "y4"], [("modified", 8, prior), ("modified", 10, prior), ("nearest", 8, prior)])


def short_ranges():
    """Controls for Table 3: the last two outcomes, which are independent of the rest. Also with a log-uniform φ."""
    priors = DECAY_PRIOR["phi"], "LogU(0.003,3)"
    fit_pair(["y5", "y6"], [(*process, prior) for prior in priors for process in (("modified", 10), ("nearest", 8))])


def figure6():
    sites, columns = np.random.default_rng(6).uniform(0, 100, (1000, 2)), {}

    def variance(knots):
        cross = np.exp(-0.06 * cdist(knots, sites))
        return 1 - (cross * np.linalg.solve(np.exp(-0.06 * cdist(knots, knots)), cross)).sum(axis=0).mean()

    with tempfile.TemporaryDirectory() as scratch:
        plots, out = Path(scratch) / "plots.csv", Path(scratch) / "knots.csv"
        table_of(sites).to_csv(plots, index=False)
        for side in (7, 10, 13, 16, 18, 20):
            design = "--knots", f"greedy:{side**2}", "--range", -np.log(0.05) / 0.06
            harness.ppdist("knots", plots, *design, "--out", out, "--overwrite")
            columns[side**2] = {
                "greedy": variance(pd.read_csv(out).to_numpy()),
                "grid to the edges": variance(lattice(side, 0, 100)),
                "grid of cell centres": variance(lattice(side, 50 / side, 100 - 50 / side)),
            }
    show("Figure 6: the variance that the knots miss", columns)
    ratios = [column["greedy"] / column["grid to the edges"] for column in columns.values()]
    report("Greedy over the grid, at worst", max(ratios), most=1)


def bartlett():
    """The paper does not say how it takes the log of a species that is absent, nor which plots it holds out."""
    table = pd.read_csv(DATA / "bartlett.csv").sample(frac=1, random_state=0)
    table[SPECIES] = np.log1p(table[SPECIES])
    design = np.column_stack([np.ones(len(table)), table[["TC1", "TC2", "TC3", "ELEV", "SLOPE"]]])
    variances = np.linalg.lstsq(design, table[SPECIES])[1] / len(table)
    prior = f"IW(6,{','.join(f'{each / 2:.3g}' for each in variances)})"
    formulas = [f"{name} ~ TC1 + TC2 + TC3 + ELEV + SLOPE" for name in SPECIES]
    model = ppdist.Model(formulas, knots="grid:126", priors={"K": prior, "Psi": prior, "phi": "U(0.002,0.06)"})
    posterior, column = fitted(model, table[37:], draws=300)
    slopes = posterior.summary().filter(like="beta", axis=0)
    column["coefficients that exclude 0"] = int((slopes["q2.5"] * slopes["q97.5"] > 0).sum())
    column |= {f"least-squares variance[{name}]": each for name, each in zip(SPECIES, variances, strict=True)}
    column |= held_out(posterior, table[:37], SPECIES)
    show("Table 4", {"modified, 126": {name: cell for name, cell in column.items() if "beta" not in name}})
    report("Coverage of 185 held-out values", column["coverage"], least=0.9)


if __name__ == "__main__":
    run(table1, table3, more_knots, nearest, alone, long_ranges, short_ranges, figure6, bartlett)
