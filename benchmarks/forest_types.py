"""The forest-type model of Finley, Banerjee and McRoberts (2009) at the paper's size, on a simulated forest.

The paper's own process and knots are timed on the first logit alone, with the package as it was released.
"""

import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from affine import Affine

from benchmarks import against_revision
from benchmarks.against_revision import RELEASE, ROOT
from benchmarks.harness import conclude, ppdist, report
from ppdist import open_posterior

PLOTS, HELD_OUT = 5000, 2000
SIDE, PIXEL, CRS = 1000, 250.0, "EPSG:5070"
COVARIATES = ["snow", "rain", "heat", "wetness", "sand"]
TYPES = ["maple", "aspen", "spruce", "oak", "pine", "elm", "cedar"]
FIT = ["--formula", f"type ~ {' + '.join(COVARIATES)}", "--family", "multinomial", "--baseline", TYPES[0], "--crs", CRS]
FIT += ["--separate", "--method", "laplace"]
SDS = {"Intercept": 1.0} | dict.fromkeys(COVARIATES, 0.6)  # of the coefficients over space
VARYING, QUICK = ["--varying", ",".join(SDS)], ["--process", "plain", "--knots", 81]
MODELS = {
    "Varying coefficients": [*QUICK, *VARYING],
    "Varying intercept": QUICK,
    "Not spatial": ["--process", "none"],
}


def process(rng, effective_range):
    """On the pixels, with unit variance and an exponential correlation, by circulant embedding."""
    steps = PIXEL * np.minimum(np.arange(2 * SIDE), 2 * SIDE - np.arange(2 * SIDE))
    spectrum = np.fft.rfft2(np.exp(-3 * np.hypot(steps, steps[:, None]) / effective_range)).real.clip(0)
    return np.fft.irfft2(np.sqrt(spectrum) * np.fft.rfft2(rng.standard_normal((2 * SIDE,) * 2)))[:SIDE, :SIDE]


def simulate(folder):
    """Each type's six coefficients are a mix of six processes, with ranges of 40 to 150 km."""
    rng, count = np.random.default_rng(0), PLOTS + HELD_OUT
    layers = np.array([process(rng, effective_range) for effective_range in (60e3, 40e3, 30e3, 3e3, 10e3)], "float32")
    grid = Affine(2 * PIXEL, 0, 7e5, 0, -2 * PIXEL, 25e5)  # the map has every second row and column
    with rasterio.open(
        folder / "covariates.tif", "w", "GTiff", SIDE // 2, SIDE // 2, 5, CRS, grid, "float32"
    ) as dataset:
        dataset.write(layers[:, ::2, ::2])
        dataset.descriptions = COVARIATES
    rows, columns = np.divmod(rng.choice(SIDE**2, count, replace=False), SIDE)
    design, linear = np.vstack([np.ones(count), layers[:, rows, columns]]), np.zeros((len(TYPES), count))
    for eta in linear[1:]:
        root = np.eye(6) + np.tril(rng.normal(0, 0.35, (6, 6)), -1)
        root *= np.array([*SDS.values()])[:, None] / np.linalg.norm(root, axis=1, keepdims=True)
        values = root @ [process(rng, rng.uniform(40e3, 150e3))[rows, columns] for _ in range(6)]
        eta[:] = ((values + np.append(rng.uniform(-2.5, -1), rng.normal(0, 0.5, 5))[:, None]) * design).sum(axis=0)
    table = pd.DataFrame(dict(zip(COVARIATES, design[1:], strict=True))).assign(
        x=7e5 + PIXEL * (columns + 0.5),
        y=25e5 - PIXEL * (rows + 0.5),
        type=np.take(TYPES, (linear + rng.gumbel(size=linear.shape)).argmax(axis=0)),
    )
    table[:PLOTS].to_csv(folder / "plots.csv", index=False)
    table[PLOTS:].to_csv(folder / "held_out.csv", index=False)


def variances(store):
    """The share of the true variances that the 95% intervals hold, and the median ratio of the estimates to those."""
    table = open_posterior(store).summary()
    truth = pd.Series({f"K[{label},{name},{name}]": sd**2 for label in TYPES[1:] for name, sd in SDS.items()})
    found = table.reindex(truth.index).dropna(subset="q50")
    truth = truth[found.index]
    return truth.between(found["q2.5"], found["q97.5"]).mean(), (found["q50"] / truth).median()


def first_logit(folder):
    for name in ("plots", "held_out"):
        table = pd.read_csv(folder / f"{name}.csv")
        table[table["type"].isin(TYPES[:2])].to_csv(folder / f"two_{name}.csv", index=False)
    fit, seconds = ["fit", folder / "two_plots.csv", *FIT], {}
    earlier = against_revision.checked_out(RELEASE, folder)
    for name, checkout, options in ((RELEASE, earlier, ["--knots", 200]), ("now", ROOT, QUICK)):
        store = folder / f"{name}.zarr"
        compiling = "--knots", 4, "--varying", "Intercept,snow", "--draws", 10, "--formula", "type ~ snow"
        against_revision.seconds(checkout, [*fit[:2], *FIT[2:], *compiling, "--out", store])
        seconds[name] = against_revision.seconds(checkout, [*fit, *options, *VARYING, "--out", store])
        report(f"The first logit, {name}: seconds", seconds[name])
        report(f"The first logit, {name}: log score", log_scores(store, folder / "two_held_out.csv").mean())
        report(f"The first logit, {name}: true variances in their intervals", variances(store)[0])
    report("The first logit: times faster", seconds[RELEASE] / seconds["now"], least=3)


def log_scores(store, held_out):
    ppdist("predict", store, held_out, "--out", store.with_suffix(".csv"))
    return np.log([row[f"mean[{row['type']}]"] for _, row in pd.read_csv(store.with_suffix(".csv")).iterrows()])


def main(folder):
    simulate(folder)
    scores = {}
    for number, (name, options) in enumerate(MODELS.items()):
        store = folder / f"{number}.zarr"
        seconds = ppdist("fit", folder / "plots.csv", *FIT, *options, "--out", store)[0]
        report(f"{name}: minutes to fit", seconds / 60)
        report(f"{name}: laplace_error", json.loads((store / "zarr.json").read_text())["attributes"]["laplace_error"])
        scores[name] = log_scores(store, folder / "held_out.csv")
        report(f"{name}: mean log score", scores[name].mean())
        if number:
            gain = scores["Varying coefficients"] - scores[name]
            report(
                f"{name}: behind varying coefficients by, in standard errors",
                gain.mean() / gain.std() * HELD_OUT**0.5,
                least=2,
            )
        else:
            share, ratio = variances(store)
            report(f"{name}: true variances in their intervals", share, least=0.8)
            report(f"{name}: median estimate over the true variance", ratio)
    first_logit(folder)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
    conclude()
