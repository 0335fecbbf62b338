"""Held-out scores on survey tables. The forest and LightGBM have the coordinates among their features."""

import time
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.cluster.vq import kmeans2

import ppdist
from benchmarks.auto import contestants
from benchmarks.harness import DATA, report

FOLDS, BLOCKS = 5, 25


@dataclass(frozen=True)
class Survey:
    file: str
    response: str
    covariates: slice  # of the table's columns

    def read(self):
        """The plots with only their coordinates, covariates and response, and five random folds."""
        table = pd.read_csv(DATA / self.file).dropna(subset=self.response).reset_index(drop=True)
        folds = table["fold"] if "fold" in table else np.random.default_rng(0).permutation(len(table)) % FOLDS
        return table[["x", "y", *table.columns[self.covariates], self.response]], np.asarray(folds)


DEVELOPED_ON = {
    "Moscow Mountain, basal area": Survey("moscow.csv", "Total_BA", slice(4, None)),
    "Tally Lake, top height": Survey("tallylake.csv", "TopHt", slice(5, None)),
    "Pacific cod": Survey("pcod.csv", "density", slice(3, 5)),
    "Wyoming, biomass": Survey("wyoming.csv", "biomass", slice(8, None)),
}
OTHERS = {
    "Tally Lake, cover": Survey("tallylake.csv", "CCover", slice(5, None)),
    "Bartlett, biomass": Survey("bartlett.csv", "biomass", slice(3, 8)),
    "Bartlett, beech": Survey("bartlett.csv", "BE", slice(3, 8)),
    "PM10": Survey("pm10.csv", "pm10", slice(3, 4)),
}


def blocked(plots):
    """Folds of five clusters of plots each."""
    _, blocks = kmeans2(plots[["x", "y"]].to_numpy(), BLOCKS, minit="++", seed=0)
    return np.random.default_rng(0).permutation(BLOCKS)[blocks] % FOLDS


def contest(name, plots, held_out, client):
    """Score each method on the rows that each mask holds out. Returns ppdist's RMSE and CRPS over the forest's."""
    response = plots.columns[-1]
    features, observed = plots.drop(columns=response), plots[response].to_numpy()
    rows = []
    for is_held in held_out:
        began = time.perf_counter()
        model = ppdist.Model(f"{response} ~ .", auto=True)
        posterior = ppdist.fit(model, plots[~is_held], client=client)
        chosen = [row.candidate for row in posterior.choice.rows if row.chosen]
        print(f"    {time.perf_counter() - began:.0f} s: {'; '.join(chosen)}", flush=True)
        given = features[~is_held], observed[~is_held], features[is_held]
        forecasts = {
            "ppdist": contestants.by_ppdist(posterior, plots[is_held]),
            "forest": contestants.by_forest(*given),
            "LightGBM": contestants.by_lightgbm(*given),
        }
        rows += [
            pd.DataFrame(contestants.losses(forecast, observed[is_held])).assign(method=method)
            for method, forecast in forecasts.items()
        ]
    means = pd.concat(rows).groupby("method", sort=False).mean()
    scores = pd.DataFrame({"RMSE": means["squares"] ** 0.5, "CRPS": means["crps"], "coverage": means["covered"]})
    print(f"{name}\n{scores.to_string(float_format='{:.4g}'.format)}")
    # Three standard errors of a share, if plots were independent.
    slack = 3 * (0.95 * 0.05 / np.sum(held_out)) ** 0.5
    report(f"{name}: coverage, less 0.95", abs(scores.at["ppdist", "coverage"] - 0.95), most=round(slack, 3))
    return (scores.loc["ppdist"] / scores.loc["forest"])[["RMSE", "CRPS"]]


def study(title, surveys, client, *, in_blocks=False):
    ratios = []
    for name, survey in surveys.items():
        plots, folds = survey.read()
        folds = blocked(plots) if in_blocks else folds
        ratios.append(contest(name, plots, [folds == fold for fold in np.unique(folds)], client))
        for score, ratio in ratios[-1].items():
            report(f"{name}: {score} over the forest's", ratio, most=1.03)
    for score, ratio in pd.DataFrame(ratios).mean().items():
        report(f"{title}: {score} over the forest's, on average", ratio, most=0.97)
