"""Real surveys with zeros, bounds and clusters: Wyoming's inventory, the Bighorn forest, Pacific cod and Tally Lake.

python -m benchmarks.surveys [FOLDER] [STUDY ...]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import ppdist
from benchmarks import harness
from benchmarks.harness import DATA, conclude, report, working_folder
from ppdist.cluster.clients import connect

WYOMING = "EPSG:5070"
COVARIATES = "elev + tcc + tpi + tree"
BIOMASS = ppdist.Model(f"sqrt(biomass) ~ {COVARIATES}", zeros=True)
COD = ["--formula", "density ~ C(year) + poly(log(depth), 2)", "--time", "year", "--crs", "EPSG:32609"]
DRAWS = 500


def held_out(model, plots, client, **options):
    """The (plots, draws) predictive draws of each plot from a fit without its fold, and their 95% intervals."""
    draws, intervals = np.empty((len(plots), DRAWS)), np.empty((2, len(plots)))
    for fold in plots["fold"].unique():
        is_held = (plots["fold"] == fold).to_numpy()
        posterior = ppdist.fit(model, plots[~is_held], method="laplace", client=client, **options)
        found = ppdist.predict(posterior, plots[is_held], keep_draws=DRAWS)
        draws[is_held] = found["draws"].transpose("site", ...)
        intervals[:, is_held] = found["q2.5"], found["q97.5"]
    return draws, intervals


def crps(draws, observed):
    ordered = np.sort(draws, axis=1)
    spread = ordered @ (2 * np.arange(DRAWS) - DRAWS + 1) / DRAWS / (DRAWS - 1)
    return np.mean(np.abs(draws - observed[:, None]).mean(axis=1) - spread)


def judge_total(name, totals, survey, standard_error, most):
    """The survey's own estimate and its standard error are in million tonnes."""
    total, sd = totals[["total", "total_sd"]].iloc[0] / 1e6
    what = f"{name}: {total:.1f} ± {sd:.1f} million tonnes, from {survey} in its standard errors"
    report(what, abs(total - survey) / standard_error, most=most)


def wyoming(folder, client):
    plots = pd.read_csv(DATA / "wyoming.csv")
    draws, _ = held_out(BIOMASS, plots, client, crs=WYOMING)
    report("Wyoming: CRPS over five folds", crps(draws, plots["biomass"].to_numpy()), most=6.1)
    report("Wyoming: least draw", draws.min(), least=0)
    posterior = ppdist.fit(BIOMASS, plots, crs=WYOMING, method="laplace", client=client)
    judge_total("Wyoming", ppdist.predict_totals(posterior, cells=plots, area="expand_ha"), 273.5, 11.3, most=2)


def bighorn(folder, client):
    model = ppdist.Model("sqrt(biomass) ~ elev + forest", zeros=True)
    posterior = ppdist.fit(model, DATA / "bighorn.csv", crs="EPSG:5069", client=client)
    rasters = {name: DATA / f"bighorn_{name}.tif" for name in ("elev", "forest")}
    totals = ppdist.predict_totals(posterior, rasters, mask=DATA / "bighorn_districts.gpkg", client=client)
    judge_total("Bighorn", totals, 25.3, 3.4, most=1)


def cod(folder, client):
    for name, family in {"tweedie": ["tweedie"], "gamma with zeros": ["gamma", "--zeros"]}.items():
        store, index = folder / f"{family[0]}.zarr", folder / f"{family[0]}.csv"
        fit = ["fit", DATA / "pcod.csv", *COD, "--family", *family, "--method", "laplace", "--out", store]
        totals = ["totals", store, f"depth={DATA / 'pcod_depth.tif'}", "--per", "km2", "--out", index]
        seconds = sum(harness.ppdist(*command, "--overwrite")[0] for command in (fit, totals))
        report(f"Cod by {name}: seconds for the fit and the totals", seconds, most=180)
        by_year = pd.read_csv(index).set_index("time")["total"]
        fall = 100 * (1 - by_year[2007] / by_year[2005])
        report(f"Cod by {name}: fall from 2005 to 2007, in percent (at most 80)", fall, least=55, most=80)


def tally_lake(folder, client):
    stands = pd.read_csv(DATA / "tallylake.csv")
    covariates = " + ".join(f"scale({name})" for name in stands.columns[5:])
    model = ppdist.Model(f"CCover ~ {covariates}", family="beta", scale=100)
    _, (low, high) = held_out(model, stands, client)
    report("Tally Lake: least end of an interval", low.min(), least=0)
    report("Tally Lake: greatest end of an interval", high.max(), most=100)
    report("Tally Lake: coverage (at most 0.97)", stands["CCover"].between(low, high).mean(), least=0.93, most=0.97)


def subplots(folder, client):
    table = pd.read_csv(DATA / "wyoming_subplots.csv.gz")
    store = folder / "subplots.zarr"
    fit = ["fit", DATA / "wyoming_subplots.csv.gz", "--crs", WYOMING, "--method", "laplace", "--overwrite"]
    seconds, _ = harness.ppdist(*fit, "--formula", f"biomass ~ {COVARIATES} + (1 | plot)", "--out", store)
    report("Subplots: seconds for the fit", seconds, most=120)
    model = ppdist.Model(f"biomass ~ {COVARIATES}")
    of_means, ungrouped = (
        ppdist.fit(model, plots, crs=WYOMING, method="laplace", client=client).summary()["sd"].filter(like="beta")
        for plots in (table.groupby("plot").mean(), table)
    )
    grouped = ppdist.open_posterior(store).summary()["sd"].filter(like="beta")
    what = "largest gap to a coefficient's SD by the plots' means, in percent"
    report(f"Subplots: {what}", 100 * (grouped / of_means - 1).abs().max(), most=15)
    report("The same without (1 | plot)", 100 * (ungrouped / of_means - 1).abs().max())


STUDIES = {study.__name__: study for study in (wyoming, bighorn, cod, tally_lake, subplots)}

if __name__ == "__main__":
    with working_folder() as home, connect() as local, warnings.catch_warnings(action="ignore"):
        for chosen in sys.argv[2:] or STUDIES:
            STUDIES[chosen](home, local)
    conclude()
