"""What a map with k latent processes costs on one core, beside one with a single process."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from benchmarks.harness import BCEF, DATA, report
from benchmarks.mapping import run

VARYING = {"varying": "Intercept,PTC"}
MODELS = {  # with their numbers of processes
    "Two varying coefficients": (2, ["FCH"], {}, VARYING),
    "Their surfaces": (2, ["FCH"], {"quantity": "coefficients"}, VARYING),
    "Four outcomes, a full nugget and a total": (
        4,
        ["FCH", *"abc"],
        {"derived": {"all": "FCH + a + b + c"}},
        {"nugget": "full"},
    ),
}


def main(cost):
    plots, rng = pd.read_csv(DATA / BCEF["plots"])[:2000], np.random.default_rng(0)
    distances = cdist(plots[["x", "y"]], plots[["x", "y"]])
    for name, reach in zip("abc", (3000, 6000, 12_000), strict=True):
        own = np.linalg.cholesky(16 * np.exp(-3 * distances / reach) + 9 * np.eye(2000)) @ rng.standard_normal(2000)
        plots[name] = plots["FCH"] / 2 + own
    single = cost("FCH ~ scale(PTC)", plots).nanoseconds
    report("One process: ns per pixel and draw", single)
    for name, (count, outcomes, request, options) in MODELS.items():
        found = cost([f"{outcome} ~ scale(PTC)" for outcome in outcomes], plots, request, **options)
        report(f"{name}: times the cost of one process", found.nanoseconds / single, most=2 * count)
        report(f"{name}: largest error, in SDs", found.error, most=1e-3)


if __name__ == "__main__":
    run(main)
