"""Write small stores of today's format, with what they must go on giving: `python -m tests.released.archive`.

An archive holds the kinds of model that its format added. One that has been released is never written again.
"""

import contextlib
import functools
import json
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import ppdist
from ppdist.io.claim import FORMAT
from tests import making

DRAWS = 2000  # so that a later release may draw other noise
MAPPED = {"gaussian": "map.zarr", "classes": "map.tif", "dynamic": "times.zarr"}


def cases(version=None):
    """The cases that a format added, or those of all formats. Between them, they fill every part of a store."""
    by_version = {1: first_cases(), 2: second_cases()}
    return (
        by_version[version] if version else {name: case for each in by_version.values() for name, case in each.items()}
    )


@functools.cache
def first_cases():
    plots, counts, outcomes = making.make_plots(40), making.make_counts(60), making.make_outcomes()
    times = making.make_times()
    words = plots.assign(soil=plots["soil"].map({1: "clay", 2: "sand", 3: "peat"}))
    globe = words.assign(x=plots["x"] / 1e5, y=plots["y"] / 1e5)
    dates = times.assign(year=pd.to_datetime(times["year"].astype(str)))
    laplace, degrees = {"method": "laplace"}, {"crs": "EPSG:4326", "confidential": True}
    weak = {"priors": {"beta": "N(0,4)"}}
    return {
        "gaussian": ("height ~ scale(elev) + C(soil)", plots, {}, {}),
        "degrees": ("log(height) ~ poly(elev, 2) + soil + x", globe, {"two_ranges": True}, laplace | degrees),
        "full": ("sqrt(height) ~ bs(elev, df=4)", plots, {"process": "full", "kernel": "spherical"}, laplace),
        "none": ("log1p(height) ~ cr(elev, df=3)", plots, {"process": "none"}, {}),
        "tapered": ("height ~ center(elev)", plots, {"process": "tapered", "kernel": "gaussian"}, laplace),
        "regions": ("height ~ elev", outcomes, {"regions": "zone", "kernel": "matern"}, laplace),
        "outcomes": (making.TWO, outcomes, {"varying": "Intercept,elev", "nugget": "full"}, laplace),
        "nearest": ("dead ~ elev", counts, {"family": "binomial", "trials": "trees", "process": "nearest"}, laplace),
        "probit": ("present ~ elev", counts, {"family": "binomial", "link": "probit", "process": "plain"}, laplace),
        "counts": ("stems ~ elev", counts, {"family": "negative_binomial", "exposure": "area"}, laplace),
        "classes": ("kind ~ 1", counts, {"family": "multinomial"}, laplace),
        "separate": ("kind ~ elev", counts, {"family": "multinomial", "separate": True} | weak, laplace),
        "space-time": ("height ~ rain", times, {"time": "year", "time_kernel": "gneiting"}, laplace),
        "dynamic": ("height ~ 1", dates, {"time": "year", "dynamic": True, "evolving": "Intercept"}, {}),
        "adaptive": ("height ~ elev", plots, {"adaptive": "mixture"}, {}),
        "local": (making.TWO, outcomes, {"local_covariance": True}, {}),
    }


@functools.cache
def second_cases():
    plots = making.make_survey(60)
    by_chains = ("zeros", "groups")
    design = {"sampling_weights": "area", "strata": ["year", "crew"], "cluster": "county"}
    return {
        name.replace(" ", "-"): (formula, plots, options, {} if name in by_chains else {"method": "laplace"})
        for name, (formula, options) in making.SURVEY_MODELS.items()
    } | {
        "chosen": ("height ~ elev", plots, {"auto": True, "kernel": "exponential"}, {"method": "laplace"}),
        "sampled": ("height ~ elev", plots, {}, {"method": "laplace", **design}),
    }


def predicted(name):
    """The means and SDs at the stored sites."""
    found = ppdist.predict(f"{name}/fit.zarr", f"{name}/sites.csv", draws=DRAWS, exact=True)
    return np.array([found["mean"], found["sd"]])


def fitted(name, draws=20, client=None):
    """The first time, this writes the store. Later, it must know the store as its own."""
    formula, _, options, fitting = cases()[name]
    model = ppdist.Model(formula, knots=None if options.get("process") in ("full", "none") else 5, **options)
    fitting = {"crs": making.CRS, "store": f"{name}/fit.zarr", "chains": 2, "draws": draws} | fitting
    return ppdist.fit(model, f"{name}/plots.csv", client=client, **fitting)


def mapped(name):
    where = {"rasters": ["elev.tif", "soil.tif"]} if name == "gaussian" else {"grid": "elev.tif"}
    return ppdist.predict_raster(f"{name}/fit.zarr", store=f"{name}/{MAPPED[name]}", tile=16, draws=40, **where)


def write(name, plots):
    plots.to_csv(f"{name}/plots.csv", index=False)
    posterior = fitted(name)
    sites = plots.dropna().iloc[::7]
    sites.assign(x=sites["x"] * 1.0001).to_csv(f"{name}/sites.csv", index=False)
    expected = {"means": posterior.summary()["mean"].to_dict(), "predicted": predicted(name).tolist()}
    if name in MAPPED:
        found = mapped(name)
        expected["mapped"] = {"pixels": found.attrs["mapped_pixels"], "sum": float(found["sd"].astype(float).sum())}
    Path(f"{name}/expected.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    archive = Path(__file__).resolve().with_name(f"format{FORMAT}.tar.xz")
    if archive.exists():
        raise SystemExit(f"{archive.name} exists, and stays as it is.")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), warnings.catch_warnings(action="ignore"):
        for layer, values in making.make_layers().items():
            making.write_raster(f"{layer}.tif", values[60:80, 80:104])
        for each, (_, table, *_) in cases(FORMAT).items():
            Path(each).mkdir()
            write(each, table)
        for records in [*Path().glob("**/progress/**/design"), *Path().glob("**/progress/**/refined")]:
            shutil.rmtree(records)  # they would be most of the archive, and a finished Laplace fit does without them
        shutil.make_archive(str(archive).removesuffix(".tar.xz"), "xztar")
