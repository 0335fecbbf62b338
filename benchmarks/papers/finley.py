"""Finley, Sang, Banerjee and Gelfand (2009): the modified process, six outcomes, greedy knots, and Bartlett."""

import tempfile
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


def table3():
    covariance = np.zeros((6, 6))
    covariance[:4, :4], covariance[4:, 4:] = 25 * np.outer(*[[1, 1, 1, -1]] * 2), 45
    np.fill_diagonal(covariance, 50)
    nuggets, decays, names = np.array([25, 50] * 3), [0.004] * 4 + [0.015] * 2, [f"y{j}" for j in range(1, 7)]
    sites = (rng := np.random.default_rng(3)).uniform(0, 1000, (2000, 2))
    spatial = np.linalg.cholesky(covariance) @ np.vstack([surfaces(sites, phi, 1, rng) for phi in decays])
    values = 1 + spatial + np.sqrt(nuggets)[:, None] * rng.standard_normal(spatial.shape)
    table = table_of(sites, **dict(zip(names, values, strict=True)))
    # The paper takes the scales from variograms, which estimate these.
    priors = {"K": "IW(7,50)", "Psi": f"IW(7,{','.join(map(str, nuggets))})", "phi": "U(0.003,3)"}
    model = ppdist.Model([f"{name} ~ 1" for name in names], knots=lattice(8, 0, 1000), priors=priors)
    posterior, column = fitted(model, table[:1000], draws=300)
    show("Table 3", {"modified, 64": column | held_out(posterior, table[1000:], names)})
    truth = {f"beta[{name},Intercept]": 1 for name in names}
    truth |= {f"phi[{name}]": phi for name, phi in zip(names, decays, strict=True)}
    for j, k in zip(*np.tril_indices(6), strict=True):
        truth |= {f"K[{names[j]},{names[k]}]": covariance[j, k], f"Psi[{names[j]},{names[k]}]": nuggets[j] * (j == k)}
    print("Missed:", *(wrong := missed(posterior, truth)))
    report(f"True values outside their intervals, of {len(truth)}", len(wrong), most=7)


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
    run(table1, table3, figure6, bartlett)
