"""Proper scoring rules (Gneiting and Raftery 2007). A *forecast* is a table with a row for each site and outcome."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ppdist.core.draws.moments import summarise_sorted
from ppdist.core.jit import Array
from ppdist.model.naming import indexed
from ppdist.model.sampling import Linearised

_ALPHA = 0.05  # the probability that the central interval leaves out
_CLASS_SCORES = ["zero_one", "quadratic", "spherical", "log_score"]


def crps(ordered: Array, observed: Array) -> Array:
    """The continuous ranked probability score E|X - y| - E|X - X'| / 2, for (sites, draws) in ascending order."""
    errors = ordered - observed[:, None]
    count = ordered.shape[1]
    return np.abs(errors).mean(axis=1) - errors @ (2 * np.arange(count) + 1 - count) / count**2


def of_draws(draws: Array, observed: Array, uniforms: Array) -> pd.DataFrame:
    """The forecast that (sites, draws) make.

    `pit` is the probability integral transform: the share of the draws below what was observed, with ties broken by
    the sites' `uniforms`.
    """
    ordered = np.sort(draws.astype(np.float64), axis=1)
    mean, sd, low, high = summarise_sorted(ordered, np.array([_ALPHA / 2, 1 - _ALPHA / 2]))
    below = (ordered < observed[:, None]).sum(axis=1)
    equal = (ordered == observed[:, None]).sum(axis=1)
    columns = {
        "observed": observed,
        "mean": mean,
        "sd": sd,
        "q2.5": low,
        "q97.5": high,
        "crps": crps(ordered, observed),
        "pit": (below + uniforms * (equal + 1)) / (ordered.shape[1] + 1),
    }
    return pd.DataFrame(columns)


def of_probabilities(probabilities: Array, observed: Array, classes: Sequence[str]) -> pd.DataFrame:
    """The forecast that (sites, classes) probabilities make of the classes at the `observed` positions.

    Higher scores are better.
    """
    of_observed = probabilities[np.arange(len(observed)), observed]
    sum_of_squares = np.square(probabilities).sum(axis=1)
    labels = np.array(classes, dtype=object)
    most_likely = probabilities.argmax(axis=1)
    with np.errstate(divide="ignore"):
        columns = {
            "observed": labels[observed],
            "most_likely": labels[most_likely],
            "zero_one": 1.0 * (most_likely == observed),
            "quadratic": 2 * of_observed - sum_of_squares - 1,
            "spherical": of_observed / np.sqrt(sum_of_squares),
            "log_score": np.log(of_observed),
        }
    by_class = {indexed("p", label): values for label, values in zip(classes, probabilities.T, strict=True)}
    return pd.DataFrame(columns | by_class)


def averaged(forecast: pd.DataFrame) -> dict[str, Linearised]:
    """A forecast's scores over all its sites, each with the sites' influences on it."""
    if "most_likely" in forecast:
        return {name: _mean(forecast[name].to_numpy()) for name in _CLASS_SCORES}
    observed, low, high = (forecast[name].to_numpy() for name in ("observed", "q2.5", "q97.5"))
    errors = forecast["mean"].to_numpy() - observed
    beyond_interval = np.maximum(np.maximum(low - observed, observed - high), 0)
    square = _mean(errors**2)
    rmse = Linearised(square.value**0.5, square.influences / (2 * square.value**0.5 or np.inf))
    unexplained = _ratio(square, _mean(np.square(observed - observed.mean())))
    return {
        "rmse": rmse,
        "mae": _mean(np.abs(errors)),
        "bias": _mean(errors),
        "crps": _mean(forecast["crps"].to_numpy()),
        "interval_score": _mean(high - low + 2 / _ALPHA * beyond_interval),
        "coverage": _mean(1.0 * (beyond_interval == 0)),
        "r2": Linearised(1 - unexplained.value, -unexplained.influences),
        "relative_rmse": _ratio(rmse, _mean(observed)),
    }


def _mean(values: Array) -> Linearised:
    with np.errstate(invalid="ignore"):  # a log score may be -inf
        return Linearised(float(values.mean()), (values - values.mean()) / len(values))


def _ratio(above: Linearised, below: Linearised) -> Linearised:
    """It is NaN unless the denominator is positive."""
    divisor = below.value if below.value > 0 else np.nan
    ratio = above.value / divisor
    return Linearised(ratio, (above.influences - ratio * below.influences) / divisor)
