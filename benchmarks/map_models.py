"""What a million pixels of each kind of model's map cost on one core, and how far they are from `--exact`.

The fits are of the canopy heights, or of responses made from them. Each time is that of a whole call, with its set-up.
"""

import itertools
import time
import warnings

import numpy as np
import pandas as pd
import rioxarray

import ppdist
from benchmarks.harness import BCEF, DATA, conclude, cover_raster, report, use_one_core, working_folder
from benchmarks.scoring import largest_gap
from ppdist.cluster.clients import connect

SIDE = 1000
BOX = (269_000, 1_651_000, 270_000, 1_652_000)  # 50 × 50 pixels among the plots
DYNAMIC = {"time": "year", "dynamic": True}
MODELS = {  # each with its responses, the options of the model, and those of the map
    "Gaussian": (["FCH"], {}, {}),
    "Probability": (["tall"], {"family": "binomial"}, {}),
    "Negative binomial count": (["metres"], {"family": "negative_binomial"}, {}),
    "Three classes": (["storey"], {"family": "multinomial"}, {}),
    "Two parts": (["sqrt(timber)"], {"zeros": True}, {}),
    "Gamma with zeros": (["timber"], {"zeros": True, "family": "gamma"}, {}),
    "Tweedie": (["timber"], {"family": "tweedie"}, {}),
    "Beta": (["FCH"], {"family": "beta", "scale": 40}, {}),
    "Student's t": (["FCH"], {"family": "student_t"}, {}),
    "Three ordered classes": (["storey"], {"family": "ordinal"}, {}),
    "Unequal noise": (["FCH"], {"noise": "~ PTC"}, {}),
    "Matérn, ν estimated": (["FCH"], {"kernel": "matern"}, {}),
    "Spherical kernel": (["FCH"], {"kernel": "spherical"}, {}),
    "Anisotropic": (["FCH"], {"anisotropic": True}, {}),
    "Two anisotropic regions": (["FCH"], {"anisotropic": True, "regions": "half"}, {}),
    "Two varying coefficients": (["FCH"], {"varying": "Intercept,PTC"}, {}),
    "Two outcomes": (["FCH", "other"], {}, {}),
    "Two outcomes and their total, sampled": (["FCH", "other"], {}, {"derived": {"both": "FCH + other"}}),
    "Adaptive knots": (["FCH"], {"adaptive": "uniform"}, {}),
    "Space-time, one time": (["grown"], {"time": "year"}, {"times": 2017}),
    "Dynamic, one step": (["grown"], DYNAMIC, {"times": 2017}),
    "Dynamic, a change, sampled": (["grown"], DYNAMIC, {"change": "2016,2018"}),
}


def canopy_plots():
    plots = pd.read_csv(DATA / BCEF["plots"])[:2000]
    rng = np.random.default_rng(0)
    plots["year"] = rng.integers(2015, 2019, len(plots))
    wave = np.sin(plots["x"] / 2000) + np.cos(plots["y"] / 3000)
    return plots.assign(
        tall=plots["FCH"] > 15,
        metres=plots["FCH"].round(),
        storey=np.digitize(plots["FCH"], [10, 20]),
        timber=np.maximum(plots["FCH"] - 12, 0) ** 2,
        half=1 + (plots["x"] > 269_500),
        other=plots["FCH"] / 2 + 3 * wave + rng.normal(0, 3, len(plots)),
        grown=plots["FCH"] + 2 * np.sin(plots["x"] / 2000 + plots["year"]),
    )


def main(folder, client):
    use_one_core()
    plots = canopy_plots()
    cover = cover_raster(folder / "cover.tif", SIDE)
    layer = rioxarray.open_rasterio(cover)[0]
    halves = layer.copy(data=np.tile(1.0 + (layer["x"].to_numpy() > 269_500), (SIDE, 1)))
    seeds = itertools.count()
    for name, (responses, options, request) in MODELS.items():
        model = ppdist.Model([f"{response} ~ scale(PTC)" for response in responses], knots=64, **options)
        method = {"chains": 2, "draws": 250} if options.keys() & {"dynamic", "adaptive"} else {"method": "laplace"}
        store = folder / f"{'-'.join([*responses, *map(str, options.values())])}.zarr"
        posterior = ppdist.fit(model, plots, crs="EPSG:3338", store=store, client=client, **method)
        rasters = {"PTC": cover} | ({"half": halves} if "regions" in options else {})
        arguments = {"posterior": posterior, "rasters": rasters, "seed": next(seeds), "client": client} | request
        exact = ppdist.predict_raster(**arguments, bounds=BOX, exact=True).compute(scheduler="synchronous")
        ppdist.predict_raster(**arguments | {"seed": next(seeds)}, bounds=BOX)  # compiles
        began = time.perf_counter()
        found = ppdist.predict_raster(**arguments)
        report(f"{name}: microseconds for a pixel", 1e6 * (time.perf_counter() - began) / SIDE**2)
        gap = largest_gap(found.compute(scheduler="synchronous"), exact, are_counts=responses == ["metres"])
        report(f"{name}: largest gap to --exact, in SDs", gap, most=0.01)


if __name__ == "__main__":
    with working_folder() as home, connect(workers=1) as local, warnings.catch_warnings(action="ignore"):
        main(home, local)
    conclude()
