"""What a map over time, or with a local covariance, costs on one core, beside its own `--exact` form."""

import numpy as np
import pandas as pd

from benchmarks.harness import BCEF, DATA, report
from benchmarks.mapping import run

CHAINS = {"chains": 2, "draws": 250}


def main(cost):
    plots, rng = pd.read_csv(DATA / BCEF["plots"]), np.random.default_rng(0)
    plots["year"] = rng.integers(2015, 2019, len(plots))
    wave = np.sin(plots["x"] / 2000 + plots["year"]) + np.cos(plots["y"] / 3000)
    plots = plots.assign(
        grown=plots["FCH"] + 2 * wave, other=wave * (plots["FCH"] - 15) / 5 + rng.normal(size=len(plots))
    )
    timed, local = {"time": "year", "knots": 64}, {"local_covariance": True, "knots": 64}
    cases = {
        "Dynamic, one step": ("grown ~ PTC", plots, {"times": 2017}, CHAINS, timed | {"dynamic": True}),
        "Dynamic, a change": ("grown ~ PTC", plots, {"change": "2016,2018"}, CHAINS, timed | {"dynamic": True}),
        "Separable, one time": ("grown ~ PTC", plots, {"times": 2017}, None, timed),
        "Gneiting, one time": ("grown ~ PTC", plots, {"times": 2017}, None, timed | {"time_kernel": "gneiting"}),
        "Local covariance, two outcomes": (["FCH ~ PTC", "other ~ 1"], plots[:300], {}, CHAINS | {"chains": 1}, local),
    }
    for name, (*arguments, options) in cases.items():
        found = cost(*arguments, **options)
        report(f"{name}: ns per pixel and draw", found.nanoseconds)
        report(f"{name}: times faster than --exact", found.speed_up, least=5)
        report(f"{name}: largest error, in SDs", found.error, most=1e-3)


if __name__ == "__main__":
    run(main)
