"""Coverage of changes and forecasts, for pixels and zones, where the truth is the parent process."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr

import ppdist
from benchmarks.harness import conclude, report
from benchmarks.simulating import surfaces
from ppdist.cluster.clients import connect

SIDE, PLOTS, STEPS, PERSISTENCE, NUGGET_SD, REPEATS = 48, 150, 4, 0.8, 0.5, 20
CENTRES = (np.arange(SIDE) + 0.5) * 100
ZONES = xr.DataArray(
    np.kron(np.arange(16).reshape(4, 4), np.ones((SIDE // 4,) * 2, int)), {"y": CENTRES[::-1], "x": CENTRES}
)
PIXELS = np.column_stack([np.tile(CENTRES, SIDE), np.repeat(CENTRES[::-1], SIDE)])
MODELS = {"Dynamic": ({"dynamic": True}, "mcmc"), "Space-time": ({}, "laplace")}


def simulated(seed, permanent):
    """The truth at each step and one more, with a range of half the side; and the plots."""
    rng = np.random.default_rng(seed)
    truth = surfaces(PIXELS, 3 / (50 * SIDE), STEPS + 1, rng)
    for step in range(1, len(truth)):
        truth[step] = PERSISTENCE * truth[step - 1] + (1 - PERSISTENCE**2) ** 0.5 * truth[step]
    visits = [rng.permutation(SIDE**2)[:PLOTS] for _ in range(1 if permanent else STEPS)] * (STEPS if permanent else 1)
    steps, rows = np.repeat(range(STEPS), PLOTS), np.concatenate(visits)
    values = truth[steps, rows] + rng.normal(0, NUGGET_SD, len(rows))
    return truth, pd.DataFrame({"x": PIXELS[rows, 0], "y": PIXELS[rows, 1], "step": steps, "z": values})


def covered(posterior, truth, client):
    for name, (first, last) in {"change": (1, STEPS - 1), "change to a forecast": (STEPS - 1, STEPS)}.items():
        options = {"grid": ZONES, "change": (first, last), "quantity": "mean", "client": client}
        true = truth[last] - truth[first]
        mapped = ppdist.predict_raster(posterior, **options)
        totals = ppdist.predict_totals(posterior, zones=ZONES, **options)
        low, high = (mapped[each].to_numpy().ravel() for each in ("q2.5", "q97.5"))
        yield f"{name}, pixels", np.mean((low <= true) & (true <= high))
        means = pd.Series(true).groupby(ZONES.to_numpy().ravel()).mean()
        yield f"{name}, zones", means.between(totals["mean_q2.5"], totals["mean_q97.5"]).mean()


def main(client):
    for permanent in (False, True):
        for name, (options, method) in MODELS.items():
            model, found = ppdist.Model("z ~ 1", time="step", knots=49, **options), []
            for truth, plots in (simulated(seed, permanent) for seed in range(REPEATS)):
                posterior = ppdist.fit(model, plots, method=method, chains=2, draws=250, client=client)
                found.append(dict(covered(posterior, truth, client)))
            for what, share in pd.DataFrame(found).mean().items():
                report(f"{name}, {'permanent' if permanent else 'new'} plots: {what}", share, least=0.9)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with connect(processes=True) as local:
        main(local)
    conclude()
