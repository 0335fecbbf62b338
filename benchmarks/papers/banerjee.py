"""Banerjee, Gelfand, Finley and Sang (2008), 5.1: the plain process on an anisotropic field, and on three regions."""

import numpy as np
import xarray as xr
from scipy.linalg import cholesky

import ppdist
from benchmarks.harness import report
from benchmarks.papers.study import fitted, held_out, interval, lattice, missed, run, show, table_of

HELD, NUGGET, SIDES = 1000, 0.2, (12, 16, 23)
# The paper's priors on each axis's length are not among ours. These span the same ranges, in any direction.
PRIORS = {"sigma2": "IG(2,1)", "tau2": "IG(2,0.2)", "anisotropy": "N(0,2)"}


def ellipse(degrees, first, second):
    """With the first axis at that angle, anticlockwise from east."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    turn = np.array([[cos, -sin], [sin, cos]])
    return turn @ np.diag([first**2, second**2]) @ turn.T


def correlations(sites, regions, ellipses):
    """Paciorek and Schervish's, with an exponential profile."""
    found = np.empty((len(sites), len(sites)))
    for row, (site, region) in enumerate(zip(sites, regions, strict=True)):
        means, sizes = (ellipses[region] + ellipses) / 2, np.linalg.det(ellipses)
        heights, gaps = (sizes[region] * sizes) ** 0.25 / np.linalg.det(means) ** 0.5, sites - site
        squares = np.einsum("ni,nij,nj->n", gaps, np.linalg.inv(means)[regions], gaps)
        found[row] = heights[regions] * np.exp(-np.sqrt(squares))
    return found


def simulated(sites, regions, ellipses, means, rng):
    root = cholesky(correlations(sites, regions, ellipses).T, lower=True, overwrite_a=True, check_finite=False)
    values = means[regions] + root @ rng.standard_normal(len(sites)) + rng.normal(0, NUGGET**0.5, len(sites))
    table = table_of(sites, z=values, region=regions + 1)
    return table[HELD:], table[:HELD]


def axes(draws, label=""):
    """In the paper's terms: the long axis's angle anticlockwise from east, and the two lengths."""
    stretch, angle = np.sqrt(draws["axis_ratio"]), (90 - draws["angle"] + 30) % 180 - 30
    found = {"psi": angle, "long": stretch / draws["phi"], "short": 1 / stretch / draws["phi"]}
    return {name + label: interval(values) for name, values in found.items()}


def missed_by(knots, sites, regions, ellipses):
    """The variance that they miss at the true parameters, which the plain process takes for nugget."""
    near = np.linalg.norm(knots[:, None] - sites, axis=2).argmin(axis=1)
    joint = correlations(np.vstack([knots, sites[:HELD]]), np.append(regions[near], regions[:HELD]), ellipses)
    cross = joint[: len(knots), len(knots) :]
    return 1 - (cross * np.linalg.solve(joint[: len(knots), : len(knots)], cross)).sum(axis=0).mean()


def one_field(title, cases):
    """Fit the field of Tables 1 to 3 with each case's options. Show the table, and return the last posterior."""
    rng, ellipses, columns = np.random.default_rng(1), ellipse(45, 300, 50)[None], {}
    sites, regions = rng.uniform(0, 1000, (3000 + HELD, 2)), np.zeros(3000 + HELD, int)
    plots, held = simulated(sites, regions, ellipses, np.ones(1), rng)
    for name, options in cases.items():
        model = ppdist.Model("z ~ 1", anisotropic=True, priors=PRIORS | {"range": "U(30,1200)"}, **options)
        posterior, column = fitted(model, plots, method="laplace")
        columns[name] = column | axes(posterior.draws) | held_out(posterior, held)
        if "knots" in options:
            knots = xr.open_zarr(posterior.store, group="latent")["knots"].to_numpy()
            columns[name]["tau2 + missed"] = NUGGET + missed_by(knots, sites, regions, ellipses)
    show(title, columns)
    report(f"{title}: lowest coverage", min(column["coverage"] for column in columns.values()), least=0.92)
    return posterior


def table1():
    cases = {f"plain, {side**2}": {"process": "plain", "knots": lattice(side, 0, 1000)} for side in SIDES}
    cases |= {"modified, 144": {"knots": lattice(12, 0, 1000)}, "full": {"process": "full"}}
    posterior = one_field("Table 1", cases)
    truth = {"beta[Intercept]": 1, "sigma2": 1, "tau2": NUGGET, "phi": (300 * 50) ** -0.5, "axis_ratio": 6, "angle": 45}
    report("True values outside the full process's intervals, of 6", len(missed(posterior, truth)), most=1)


def table2():
    """A lattice with close pairs. The paper lays out only its 256 knots, whose shares `pairs:` keeps at any count."""
    one_field(
        "Table 2", {f"plain, pairs:{side**2}": {"process": "plain", "knots": f"pairs:{side**2}"} for side in SIDES}
    )


def table3():
    """A lattice with a finer one in some of its cells."""
    one_field(
        "Table 3", {f"plain, infill:{side**2}": {"process": "plain", "knots": f"infill:{side**2}"} for side in SIDES}
    )


def table4():
    """The paper shows its regions only in a picture: a round one in the north-west, and two more clockwise."""
    rng, columns = np.random.default_rng(4), {}
    ellipses = np.array([ellipse(45, 16.69, 66.7), ellipse(75, 5, 50), ellipse(45, 66.7, 16.69)])
    sites = rng.uniform(0, 1000, (15_000 + HELD, 2))
    regions = np.where(np.hypot(*(sites - [0, 1000]).T) < 650, 0, np.where(sites[:, 0] + sites[:, 1] > 1100, 1, 2))
    plots, held = simulated(sites, regions, ellipses, np.array([50.0, 10, 25]), rng)
    cases = {f"plain, {side**2}": {"process": "plain", "knots": lattice(side, 0, 1000)} for side in SIDES}
    cases["nearest, 36"] = {"process": "nearest", "knots": lattice(6, 0, 1000)}
    for name, options in cases.items():
        priors = PRIORS | {"range": "U(5,900)"}
        model = ppdist.Model("z ~ 0 + C(region)", kernel="matern", regions="region", priors=priors, **options)
        posterior, column = fitted(model, plots, method="laplace")
        columns[name] = column | held_out(posterior, held)
        for region in posterior.draws["region"].to_numpy():
            columns[name] |= axes(posterior.draws.sel(region=region), f"[{region}]")
        columns[name]["tau2 + missed"] = NUGGET + missed_by(options["knots"], sites, regions, ellipses)
    show("Table 4", columns)
    truth = {"sigma2": 1, "tau2": NUGGET, "nu": 0.5, "axis_ratio[1]": 4, "axis_ratio[2]": 10, "axis_ratio[3]": 4}
    report("True values outside the nearest process's intervals, of 6", len(missed(posterior, truth)), most=1)
    report("Lowest coverage", min(column["coverage"] for column in columns.values()), least=0.92)


if __name__ == "__main__":
    run(table1, table2, table3, table4)
