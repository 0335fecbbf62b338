"""Tables on which the spatial process matters most: canopy heights, hemlock, and temperatures under clouds."""

import time

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.stats import norm

import ppdist
from benchmarks.auto import contestants
from benchmarks.harness import DATA, HEMLOCK_FORMULA, report
from benchmarks.held_out import log_scores
from benchmarks.scoring import Rival

CLOUDS, CLOUD_RADII = 6, (0.15, 0.28)  # in degrees. The real gaps reach 0.28 from the data.
SCORED_CELLS = 5000


def chosen(formula, plots, client, **options):
    began = time.perf_counter()
    posterior = ppdist.fit(ppdist.Model(formula, auto=True), plots, client=client, **options)
    print(f"    {time.perf_counter() - began:.0f} s\n{posterior.choice}", flush=True)
    return posterior


def canopy(folder, client):
    held = pd.read_csv(DATA / "bcef_holdout.csv")
    means = ppdist.predict(chosen("FCH ~ .", DATA / "bcef_plots.csv", client), held)["mean"]
    report("Canopy heights: RMSE", float(np.sqrt(np.square(means - held["FCH"]).mean())), most=4.03)


def hemlock(folder, client):
    from sklearn.ensemble import RandomForestClassifier

    stands = pd.read_csv(DATA / "hemlock.csv").sample(frac=1, random_state=0)
    held, used = stands[: len(stands) // 5], stands[len(stands) // 5 :]
    forest = RandomForestClassifier(300, min_samples_leaf=5, max_features=1 / 3, n_jobs=-1, random_state=0)
    chances = forest.fit(used.drop(columns="TSCA"), used["TSCA"]).predict_proba(held.drop(columns="TSCA"))
    rivals = {"the forest": np.log(chances[np.arange(len(held)), held["TSCA"]].clip(1e-3)).mean()}
    for name, options in {"200 knots": {"knots": 200}, "nearest": {"process": "nearest", "knots": 64}}.items():
        model = ppdist.Model(HEMLOCK_FORMULA, family="binomial", **options)
        rivals[name] = log_scores(ppdist.fit(model, used, method="laplace", client=client), held, "TSCA").mean()
    for name, score in rivals.items():
        report(f"Hemlock: mean log score of {name}", score)
    ours = log_scores(chosen("TSCA ~ .", used, client), held, "TSCA").mean()
    report("Hemlock: mean log score of --auto", ours, least=max(rivals.values()))


def under_clouds(cells, seed):
    """The cells outside some random discs, and a sample of those inside."""
    rng, places = np.random.default_rng(seed), cells[["lon", "lat"]].to_numpy()
    centres, radii = places[rng.choice(len(places), CLOUDS)], rng.uniform(*CLOUD_RADII, CLOUDS)
    is_held = (np.linalg.norm(places[:, None] - centres, axis=2) < radii).any(axis=1)
    widest = KDTree(places[~is_held]).query(places[is_held])[0].max()
    print(f"Split {seed} hides {is_held.sum():,} cells, up to {widest:.2f} degrees from the rest.")
    return cells[~is_held], cells[is_held].sample(SCORED_CELLS, random_state=seed)


def temperatures(folder, client):
    cells, where = pd.read_csv(DATA / "modis_temperature.csv.gz"), {"coords": ("lon", "lat"), "crs": "EPSG:4326"}
    ratios = []
    for seed in range(3):
        used, held = under_clouds(cells, seed)
        plain = ppdist.fit(ppdist.Model("temp ~ 1", process="nearest"), used, method="laplace", client=client, **where)
        means, sds = Rival(used, ["lon", "lat"], "temp", []).predict(held)
        forecasts = {
            "--auto": contestants.by_ppdist(chosen("temp ~ 1", used, client, **where), held),
            "nearest": contestants.by_ppdist(plain, held),
            "GPBoost": contestants.Forecast(means, norm.ppf(contestants.levels_of(200), means[:, None], sds[:, None])),
        }
        by_method = {name: contestants.losses(each, held["temp"].to_numpy()) for name, each in forecasts.items()}
        scores = pd.DataFrame(
            {
                name: {"RMSE": own["squares"].mean() ** 0.5, "CRPS": own["crps"].mean()}
                for name, own in by_method.items()
            }
        )
        print(scores.T.to_string(float_format="{:.4g}".format))
        for score, ratio in (scores["--auto"] / scores["nearest"]).items():
            report(f"Temperatures, split {seed}: {score} over that of nearest alone", ratio, most=1)
        ratios.append(scores["--auto"] / scores["GPBoost"])
    for score, ratio in pd.DataFrame(ratios).mean().items():
        report(f"Temperatures: {score} over GPBoost's, on average", ratio, most=0.97)
