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
STUDIES = {
    "Default": {"plots": 400, "range": 3000, "knots": 64},
    "Dense plots, few knots, log": {"plots": 1500, "range": 2000, "knots": 36, "log": True},
    "Nearest, log": {"plots": 400, "range": 3000, "knots": 16, "process": "nearest", "log": True},
    "Two parts, log": {"plots": 600, "range": 3000, "knots": 64, "log": True, "zeros": True},
}


def landscape(rng, effective_range):
    """A covariate, and a response whose process has a variance of 0.25, with a nugget of 0.05."""
    lags = PIXEL * np.minimum(np.arange(TORUS), TORUS - np.arange(TORUS))
    spectrum = np.sqrt(np.maximum(fft.rfft2(np.exp(-3 * np.hypot(lags[:, None], lags) / effective_range)).real, 0))
    cover, process = fft.irfft2(spectrum * fft.rfft2(rng.standard_normal((2, TORUS, TORUS))))[:, :SIDE, :SIDE]
    return cover, 3 + 0.3 * cover + 0.5 * process + 0.05**0.5 * rng.standard_normal((SIDE, SIDE))


def trial(study, seed, client):
    rng, centres = np.random.default_rng(seed), PIXEL * (np.arange(SIDE) + 0.5)
    cover, value = landscape(rng, study["range"])
    value = np.exp(value) if study.get("log") else value
    if study.get("zeros"):  # about half of the pixels, by a process of their own with a variance of 2.25
        value *= cover + 1.5 * landscape(rng, study["range"])[0] + rng.logistic(size=value.shape) > 0
    rows, columns = np.divmod(rng.choice(SIDE**2, study["plots"], replace=False), SIDE)
    plots = pd.DataFrame(
        {"x": centres[columns], "y": centres[rows], "cover": cover[rows, columns], "value": value[rows, columns]}
    )
    zones = []
    for size, (side, count) in ZONES.items():
        for top, left in rng.integers(0, SIDE - side + 1, (count, 2)):
            box = shapely.box(*(PIXEL * np.array([left, top, left + side, top + side])))
            zones.append({"size": size, "truth": value[top : top + side, left : left + side].sum(), "geometry": box})
    formula = "log(value) ~ cover" if study.get("log") else "value ~ cover"
    model = ppdist.Model(formula, **{name: study[name] for name in ("knots", "process", "zeros") if name in study})
    posterior = ppdist.fit(model, plots, method="laplace", chains=1, draws=300, seed=seed, client=client)
    raster = xr.DataArray(cover, {"y": centres, "x": centres}, name="cover")
    return ppdist.predict_totals(
        posterior, raster, zones=geopandas.GeoDataFrame(zones), draws=300, seed=seed, client=client
    )


def trials(study, seeds):
    with connect(workers=1) as client, warnings.catch_warnings(action="ignore"):
        return pd.concat([trial(study, seed, client).assign(landscape=seed) for seed in seeds])


def judge(name, found):
    for size, rows in found.groupby("size", sort=False):
        scales = rows["total"] if "Two parts" in name else rows["truth"]  # a small zone may truly have none
        errors, widths = (rows["total"] - rows["truth"]) / scales, (rows["total_q97.5"] - rows["total_q2.5"]) / scales
        report(
            f"{name}, {size}: coverage",
            rows["truth"].between(rows["total_q2.5"], rows["total_q97.5"]).mean(),
            least=0.9,
        )
        report(
            f"{name}, {size}: width over 3.92 times the RMSE",
            widths.mean() / 3.92 / errors.pow(2).mean() ** 0.5,
            most=1.5,
        )
    gaps = (rows["total"] - rows["truth"]) / rows["total_sd"].mean()
    report(f"{name}, large: bias, in percent", 100 * (rows["total"].sum() / rows["truth"].sum() - 1))
    report(f"{name}, large: bias, in its standard errors", abs(gaps.mean()) / gaps.sem(), most=3)


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else LANDSCAPES
    with ProcessPoolExecutor(2) as pool:
        for title in sys.argv[2:] or STUDIES:
            judge(title, pd.concat(pool.map(trials, [STUDIES[title]] * 2, np.array_split(np.arange(count), 2))))
    conclude()
