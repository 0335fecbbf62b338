"""Proper scoring rules (Gneiting and Raftery 2007). A *forecast* is a table with a row for each site and outcome."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ppdist.core.draws.moments import summarise_sorted
from ppdist.core.jit import Array
from ppdist.model.naming import indexed

_MISSED = 0.05  # by the interval
_OF_CLASSES = ["zero_one", "quadratic", "spherical", "log_score"]


def crps(ordered: Array, observed: Array) -> Array:
    """E|X - y| - E|X - X'| / 2, for (sites, draws) in ascending order."""
    errors, count = ordered - observed[:, None], ordered.shape[1]
    return np.abs(errors).mean(axis=1) - errors @ (2 * np.arange(count) + 1 - count) / count**2


def of_draws(draws: Array, observed: Array, uniforms: Array) -> pd.DataFrame:
    """From (sites, draws). `pit` is the share of them below what was observed, with ties broken by `uniforms`."""
    ordered = np.sort(draws.astype(np.float64), axis=1)
    mean, sd, low, high = summarise_sorted(ordered, np.array([_MISSED / 2, 1 - _MISSED / 2]))
    below, equal = (ordered < observed[:, None]).sum(axis=1), (ordered == observed[:, None]).sum(axis=1)
    columns = {
        "observed": observed,
        "mean": mean,
        "sd": sd,
        "q2.5": low,
        "q97.5": high,
        "crps": crps(ordered, observed),
    }
    return pd.DataFrame(columns | {"pit": (below + uniforms * (equal + 1)) / (ordered.shape[1] + 1)})


def of_probabilities(probabilities: Array, observed: Array, classes: Sequence[str]) -> pd.DataFrame:
    """From (sites, classes), and the positions of the observed classes. Higher scores are better."""
    given, squares = probabilities[np.arange(len(observed)), observed], np.square(probabilities).sum(axis=1)
    labels, winners = np.array(classes, dtype=object), probabilities.argmax(axis=1)
    with np.errstate(divide="ignore"):
        scores = 1.0 * (winners == observed), 2 * given - squares - 1, given / np.sqrt(squares), np.log(given)
    columns = {"observed": labels[observed], "most_likely": labels[winners]} | dict(
        zip(_OF_CLASSES, scores, strict=True)
    )
    return pd.DataFrame(
        columns | {indexed("p", label): each for label, each in zip(classes, probabilities.T, strict=True)}
    )


def averaged(forecast: pd.DataFrame) -> dict[str, float]:
    if "most_likely" in forecast:
        return {name: float(forecast[name].mean()) for name in _OF_CLASSES}
    observed, low, high = (forecast[name].to_numpy() for name in ("observed", "q2.5", "q97.5"))
    errors, beyond = forecast["mean"].to_numpy() - observed, np.maximum(np.maximum(low - observed, observed - high), 0)
    return {
        "rmse": float(np.sqrt(np.mean(errors**2))),
        "mae": float(np.abs(errors).mean()),
        "bias": float(errors.mean()),
        "crps": float(forecast["crps"].mean()),
        "interval_score": float(np.mean(high - low + 2 / _MISSED * beyond)),
        "coverage": float(np.mean(beyond == 0)),
    }
