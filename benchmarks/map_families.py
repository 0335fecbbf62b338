"""What each family's map costs on one core, beside a Gaussian one and beside its own `--exact` form."""

import numpy as np
import pandas as pd

from benchmarks.harness import BCEF, DATA, report
from benchmarks.mapping import run

MODELS = {
    "Gaussian": ("FCH", {}),
    "Probability, logit": ("tall", {"family": "binomial"}),
    "Probability, probit": ("tall", {"family": "binomial", "link": "probit"}),
    "Poisson count": ("metres", {"family": "poisson"}),
    "Negative binomial count": ("metres", {"family": "negative_binomial"}),
    "Three classes": ("storey", {"family": "multinomial"}),
}


def main(cost):
    plots = pd.read_csv(DATA / BCEF["plots"])[:2000]
    plots = plots.assign(
        tall=plots["FCH"] > 15, metres=plots["FCH"].round(), storey=np.digitize(plots["FCH"], [10, 20])
    )
    for name, (response, options) in MODELS.items():
        found = cost(f"{response} ~ PTC", plots, **options)
        report(f"{name}: ns per pixel and draw", found.nanoseconds)
        report(f"{name}: times faster than --exact", found.speed_up, least=10)


if __name__ == "__main__":
    run(main)
