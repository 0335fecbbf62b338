"""Each method learns from some plots, and gives a `Forecast` of others."""

import os
from typing import NamedTuple

import numpy as np

import ppdist

DRAWS = 1000


class Forecast(NamedTuple):
    means: np.ndarray
    quantiles: np.ndarray  # (plots, levels), at `levels_of` their number


def levels_of(count):
    return (np.arange(count) + 0.5) / count


def losses(forecast, observed):
    """Each plot's squared error, CRPS, and whether its randomised PIT is within the middle 95%."""
    levels, gaps = levels_of(forecast.quantiles.shape[1]), observed[:, None] - forecast.quantiles
    below, at_most = (gaps > 0).mean(axis=1), (gaps >= 0).mean(axis=1)
    pit = below + np.random.default_rng(len(observed)).random(len(observed)) * (at_most - below)
    return {
        "squares": (observed - forecast.means) ** 2,
        "crps": 2 * (gaps * (levels - (gaps < 0))).mean(axis=1),
        "covered": abs(pit - 0.5) <= 0.475,
    }


def by_ppdist(posterior, held):
    found = ppdist.predict(posterior, held, draws=DRAWS, keep_draws=DRAWS)
    return Forecast(found["mean"].to_numpy(), np.sort(found["draws"].transpose("site", ...).to_numpy(), axis=1))


def cores():
    return len(os.sched_getaffinity(0))


def quantile_forest(features, response):
    """It has 300 trees, leaves of 5 with all their values kept, and a third of the features at each split."""
    from quantile_forest import RandomForestQuantileRegressor

    options = {"min_samples_leaf": 5, "max_samples_leaf": None, "max_features": 1 / 3, "n_jobs": cores()}
    return RandomForestQuantileRegressor(300, random_state=0, **options).fit(features, response)


def by_forest(features, response, held):
    forest = quantile_forest(features, response)
    return Forecast(forest.predict(held, quantiles="mean"), forest.predict(held, quantiles=[*levels_of(200)]))


def by_lightgbm(features, response, held):
    """One model for the mean and one for each of 20 quantiles, each of 300 small trees."""
    from lightgbm import LGBMRegressor

    def predicted(**objective):
        options = {"learning_rate": 0.03, "num_leaves": 15, "colsample_bytree": 0.7, "n_jobs": cores(), "verbose": -1}
        return LGBMRegressor(n_estimators=300, **options, **objective).fit(features, response).predict(held)

    quantiles = [predicted(objective="quantile", alpha=level) for level in levels_of(20)]
    return Forecast(predicted(), np.sort(quantiles, axis=0).T)
