"""The forest-type model of Finley, Banerjee and McRoberts (2009) at the paper's size, on a simulated forest."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from affine import Affine

from benchmarks.harness import conclude, ppdist, report

PLOTS, HELD_OUT, KNOTS = 5000, 2000, 200
SIDE, PIXEL, CRS = 1000, 250.0, "EPSG:5070"
COVARIATES = ["snow", "rain", "heat", "wetness", "sand"]
TYPES = ["maple", "aspen", "spruce", "oak", "pine", "elm", "cedar"]
FIT = ["--formula", f"type ~ {' + '.join(COVARIATES)}", "--family", "multinomial", "--baseline", TYPES[0], "--crs", CRS]
FIT += ["--separate", "--method", "laplace"]
MODELS = {
    "Varying coefficients": ["--knots", KNOTS, "--varying", ",".join(["Intercept", *COVARIATES])],
    "Varying intercept": ["--knots", KNOTS],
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
        root *= np.array([1.0, *[0.6] * 5])[:, None] / np.linalg.norm(root, axis=1, keepdims=True)
        values = root @ [process(rng, rng.uniform(40e3, 150e3))[rows, columns] for _ in range(6)]
        eta[:] = ((values + np.append(rng.uniform(-2.5, -1), rng.normal(0, 0.5, 5))[:, None]) * design).sum(axis=0)
    table = pd.DataFrame(dict(zip(COVARIATES, design[1:], strict=True))).assign(
        x=7e5 + PIXEL * (columns + 0.5),
        y=25e5 - PIXEL * (rows + 0.5),
        type=np.take(TYPES, (linear + rng.gumbel(size=linear.shape)).argmax(axis=0)),
    )
    table[:PLOTS].to_csv(folder / "plots.csv", index=False)
    table[PLOTS:].to_csv(folder / "held_out.csv", index=False)


def main(folder):
    simulate(folder)
    scores = {}
    for number, (name, options) in enumerate(MODELS.items()):
        store, predicted = folder / f"{number}.zarr", folder / f"{number}.csv"
        seconds = ppdist("fit", folder / "plots.csv", *FIT, *options, "--out", store)[0]
        report(f"{name}: minutes to fit", seconds / 60)
        report(f"{name}: laplace_error", json.loads((store / "zarr.json").read_text())["attributes"]["laplace_error"])
        ppdist("predict", store, folder / "held_out.csv", "--out", predicted)
        table = pd.read_csv(predicted)
        scores[name] = np.log([row[f"mean[{row['type']}]"] for _, row in table.iterrows()])
        report(f"{name}: mean log score", scores[name].mean())
        if number:
            gain = scores["Varying coefficients"] - scores[name]
            report(
                f"{name}: behind varying coefficients by, in standard errors",
                gain.mean() / gain.std() * HELD_OUT**0.5,
                least=2,
            )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
    conclude()
