"""Intervals of zones' totals against the truth, over landscapes that are simulated from the parent process.

python -m benchmarks.zones [LANDSCAPES] [STUDY ...]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import geopandas
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy import fft

import ppdist
from benchmarks.harness import conclude, report
from ppdist.cluster.clients import connect

LANDSCAPES, SIDE, PIXEL, TORUS = 200, 96, 100.0, 512
ZONES = {"small": (8, 8), "medium": (24, 4), "large": (SIDE, 1)}  # a side in pixels, and how many
STEPS, PERSISTENCE = 4, 0.8  # of a study with time, which has its number of plots at each step
SPACE_TIME = {"plots": 500, "range": 2000, "knots": 25, "time": "step", "widest": 1.4}
DYNAMIC = SPACE_TIME | {"dynamic": True, "method": "mcmc"}
BY_MCMC = {"range": 2000, "knots": 25, "method": "mcmc", "widest": 1.4}
STUDIES = {
    "Default": {"plots": 400, "range": 3000, "knots": 64},
    "Dense plots, few knots, log": {"plots": 1500, "range": 2000, "knots": 36, "log": True},
    "Nearest, log": {"plots": 400, "range": 3000, "knots": 16, "process": "nearest", "log": True},
    "Two parts, log": {"plots": 600, "range": 3000, "knots": 64, "log": True, "zeros": True},
    "Space-time": SPACE_TIME,
    "Space-time, permanent plots": SPACE_TIME | {"permanent": True},
    "Space-time, nearest": SPACE_TIME | {"process": "nearest", "knots": 9},
    "Dynamic": DYNAMIC,
    "Dynamic, permanent plots": DYNAMIC | {"permanent": True},
    "Moving knots": BY_MCMC | {"plots": 500, "adaptive": "uniform"},
    "Local covariance": BY_MCMC | {"plots": 500, "local_covariance": True},
}
MODEL_OPTIONS = "knots", "process", "zeros", "time", "dynamic", "adaptive", "local_covariance"
CENTRES = PIXEL * (np.arange(SIDE) + 0.5)


def surfaces(rng, effective_range, count):
    """Independent exponential processes of unit variance, as (count, SIDE, SIDE)."""
    lags = PIXEL * np.minimum(np.arange(TORUS), TORUS - np.arange(TORUS))
    spectrum = np.sqrt(np.maximum(fft.rfft2(np.exp(-3 * np.hypot(lags[:, None], lags) / effective_range)).real, 0))
    return fft.irfft2(spectrum * fft.rfft2(rng.standard_normal((count, TORUS, TORUS))))[:, :SIDE, :SIDE]


def response(rng, cover, process):
    """A response to which a process of unit variance adds a variance of 0.25, and a nugget 0.05."""
    return 3 + 0.3 * cover + 0.5 * process + 0.05**0.5 * rng.standard_normal(process.shape)


def landscape(rng, effective_range):
    """A covariate and a response."""
    cover, process = surfaces(rng, effective_range, 2)
    return cover, response(rng, cover, process)


def measured(pixels, **layers):
    """A table of plots at the pixels with these numbers."""
    rows, columns = np.divmod(pixels, SIDE)
    values = {name: layer[rows, columns] for name, layer in layers.items()}
    return pd.DataFrame({"x": CENTRES[columns], "y": CENTRES[rows], **values})


def sample(rng, study):
    return rng.choice(SIDE**2, study["plots"], replace=False)


# Each of the next three gives a covariate, the plots, the formulas, and the questions. A question is a name with the
# options of `predict_totals`, and the (outcomes, SIDE, SIDE) values that it sums.


def one_outcome(rng, study):
    cover, value = landscape(rng, study["range"])
    value = np.exp(value) if study.get("log") else value
    if study.get("zeros"):  # about half of the pixels, by a process of their own with a variance of 2.25
        value *= cover + 1.5 * landscape(rng, study["range"])[0] + rng.logistic(size=value.shape) > 0
    formula = "log(value) ~ cover" if study.get("log") else "value ~ cover"
    return cover, measured(sample(rng, study), cover=cover, value=value), formula, {"total": ({}, [value])}


def over_time(rng, study):
    """An autoregressive process, of which the plots miss the last step."""
    cover, *process = surfaces(rng, study["range"], STEPS + 2)
    for step in range(1, STEPS + 1):
        process[step] = PERSISTENCE * process[step - 1] + (1 - PERSISTENCE**2) ** 0.5 * process[step]
    values = response(rng, cover, np.array(process))
    visits = [sample(rng, study)] * STEPS if study.get("permanent") else [sample(rng, study) for _ in range(STEPS)]
    plots = [measured(pixels, cover=cover, value=values[step]).assign(step=step) for step, pixels in enumerate(visits)]
    questions = {
        "total": ({"times": [2]}, [values[2]]),
        "change": ({"change": [1, STEPS - 1]}, [values[STEPS - 1] - values[1]]),
        "forecast": ({"times": [STEPS]}, [values[STEPS]]),
    }
    return cover, pd.concat(plots, ignore_index=True), "value ~ cover", questions


def two_outcomes(rng, study):
    """Two outcomes that mix two processes by a matrix whose entries change over the width of the map."""
    cover, first, second = surfaces(rng, study["range"], 3)
    entries = surfaces(rng, SIDE * PIXEL, 3)
    value = response(rng, cover, np.exp(0.3 * entries[0]) * first)
    other = response(rng, cover, 0.7 * (entries[1] * first + np.exp(0.3 * entries[2]) * second))
    plots = measured(sample(rng, study), cover=cover, value=value, other=other)
    return cover, plots, ["value ~ cover", "other ~ cover"], {"total": ({}, [value, other])}


def fitted(study, formula, plots, seed, client):
    model = ppdist.Model(formula, **{name: study[name] for name in MODEL_OPTIONS if name in study})
    return ppdist.fit(
        model, plots, method=study.get("method", "laplace"), chains=1, draws=300, seed=seed, client=client
    )


def trial(study, seed, client):
    rng = np.random.default_rng(seed)
    simulate = over_time if "time" in study else two_outcomes if "local_covariance" in study else one_outcome
    cover, plots, formula, questions = simulate(rng, study)
    zones, windows = [], []
    for size, (side, count) in ZONES.items():
        for top, left in rng.integers(0, SIDE - side + 1, (count, 2)):
            box = shapely.box(*(PIXEL * np.array([left, top, left + side, top + side])))
            zones.append({"size": size, "number": len(zones), "geometry": box})
            windows.append(np.s_[top : top + side, left : left + side])
    posterior = fitted(study, formula, plots, seed, client)
    raster = xr.DataArray(cover, {"y": CENTRES, "x": CENTRES}, name="cover")
    tables = []
    for question, (options, values) in questions.items():
        totals = ppdist.predict_totals(
            posterior, raster, zones=geopandas.GeoDataFrame(zones), draws=300, seed=seed, client=client, **options
        )
        outcomes = totals.groupby("number").cumcount()
        truth = [values[j][windows[number]].sum() for j, number in zip(outcomes, totals["number"], strict=True)]
        tables.append(totals.assign(question=question, truth=truth))
    return pd.concat(tables, ignore_index=True)


def trials(study, seeds):
    with connect(workers=1) as client, warnings.catch_warnings(action="ignore"):
        return pd.concat([trial(study, seed, client).assign(landscape=seed) for seed in seeds])


def judge(title, found):
    for question, rows in found.groupby("question", sort=False):
        judge_question(title if question == "total" else f"{title}, {question}", STUDIES[title], question, rows)


def judge_question(name, study, question, found):
    for size, rows in found.groupby("size", sort=False):
        # A small zone of two parts may truly have none, and a change may be zero.
        scales = rows["area" if question == "change" else "total" if study.get("zeros") else "truth"]
        errors, widths = (rows["total"] - rows["truth"]) / scales, (rows["total_q97.5"] - rows["total_q2.5"]) / scales
        report(
            f"{name}, {size}: coverage",
            rows["truth"].between(rows["total_q2.5"], rows["total_q97.5"]).mean(),
            least=0.9,
        )
        report(
            f"{name}, {size}: width over 3.92 times the RMSE",
            widths.mean() / 3.92 / errors.pow(2).mean() ** 0.5,
            most=study.get("widest", 1.5),
        )
    gaps = (rows["total"] - rows["truth"]) / rows["total_sd"].mean()
    if question != "change":
        report(f"{name}, large: bias, in percent", 100 * (rows["total"].sum() / rows["truth"].sum() - 1))
    report(f"{name}, large: bias, in its standard errors", abs(gaps.mean()) / gaps.sem(), most=3)


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else LANDSCAPES
    with ProcessPoolExecutor(2) as pool:
        for title in sys.argv[2:] or STUDIES:
            judge(title, pd.concat(pool.map(trials, [STUDIES[title]] * 2, np.array_split(np.arange(count), 2))))
    conclude()
