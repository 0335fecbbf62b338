"""The forecasts of all methods and folds, gathered into the tables of a validation."""

from dataclasses import dataclass, field

import pandas as pd

from ppdist.errors import InputError, warn
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.tables.table import Table, distinct_names
from ppdist.jobs.scoring import scores

# The names of the methods, in the order of the table of scores.
MODEL = "model"
NON_SPATIAL = "non-spatial"
BY_COVARIATES = "kNN, covariates"
BY_PLACE = "kNN, location"
_METHODS = (MODEL, NON_SPATIAL, BY_COVARIATES, BY_PLACE)

Forecasts = list[tuple[str, list[pd.DataFrame]]]  # the name of a method, with some of its forecasts


@dataclass(frozen=True)
class Validation:
    """How well a model predicts plots that it has not seen. `validate` returns it.

    Parameters
    ----------
    design
        In words, which plots were held out.
    scores
        A row for each outcome and method, all on the same plots. A response gets `rmse`, `mae`, `bias`, `crps`, and the
        `interval_score` and `coverage` of its 95% interval. Presence and classes get `zero_one`, `quadratic`,
        `spherical` and `log_score`, for which higher is better.
    predictions
        The model's predictions, with a row for each plot and outcome, and each one's own scores.
    confusion
        For presence and classes, the counts of plots by outcome and observed class, with a column for each predicted
        class. Otherwise None.

    Examples
    --------
    >>> import numpy as np, pandas as pd, ppdist
    >>> rng = np.random.default_rng(0)
    >>> plots = pd.DataFrame(rng.uniform(0, 1000, (40, 3)), columns=["x", "y", "elev"])
    >>> plots["height"] = 10 + plots["elev"] / 100 + 2 * np.sin(plots["x"] / 100) + rng.normal(0, 0.5, 40)
    >>> model = ppdist.Model("height ~ elev", knots=25)
    >>> posterior = ppdist.fit(model, plots, crs="EPSG:32633", method="laplace", draws=100)
    >>> validation = ppdist.validate(posterior, folds=2, draws=100)
    >>> validation.design
    '2 folds at random'
    >>> len(validation.predictions)
    40
    """

    design: str
    scores: pd.DataFrame
    predictions: pd.DataFrame
    confusion: pd.DataFrame | None
    _of: str = field(default="", repr=False)  # the fit's fingerprint
    _seen: int = field(default=0, repr=False)  # how many of the plots are at places that the fit has seen


def validation_of(fit: StoredFit, table: Table, design: str, by_method: Forecasts, already_seen: int) -> Validation:
    """Gather the forecasts of a `table` of plots, whose column `row` holds positions in that table."""
    parts = [part.assign(method=name) for name, frames in by_method for part in frames if len(part)]
    if not any(part["method"].iloc[0] == MODEL for part in parts):
        raise InputError(f"{table.label} has no plot with a response that can be predicted and scored.")
    forecasts = pd.concat(parts).sort_values("row", kind="stable")
    averages = _averages(fit, table, forecasts)

    of_model = forecasts[forecasts["method"] == MODEL].sort_values(["row", "outcome"]).reset_index(drop=True)
    of_model = of_model[["outcome", *of_model.columns.drop(["outcome", "method"])]]
    carried = table.frame.iloc[of_model.pop("row")].reset_index(drop=True)
    carried = carried.set_axis(distinct_names(carried.columns, of_model.columns), axis=1)
    predictions = pd.concat([carried, of_model], axis=1)
    return Validation(design, averages, predictions, _confusion(fit, of_model), fit.fingerprint, already_seen)


def _averages(fit: StoredFit, table: Table, forecasts: pd.DataFrame) -> pd.DataFrame:
    """Each method's mean scores for each outcome, over the plots that all methods have predicted."""
    rows = {}
    for outcome in fit.model.loading.outcomes:
        methods = dict(iter(forecasts[forecasts["outcome"] == outcome].groupby("method")))
        if MODEL not in methods:
            continue
        shared = set.intersection(*(set(forecast["row"]) for forecast in methods.values()))
        for name in _METHODS:
            if name in methods:
                forecast = methods[name]
                rows[outcome, name] = {"plots": len(shared), **scores.averaged(forecast[forecast["row"].isin(shared)])}
        unscored = int(pd.notna(table.labels(outcome)).sum()) - len(shared)
        if unscored:
            warn(
                f"{unscored:,} plots with a value of {outcome!r} are not scored: they lack a covariate, or have a "
                "category or class that the fit has not seen."
            )
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["outcome", "method"])


def _confusion(fit: StoredFit, predictions: pd.DataFrame) -> pd.DataFrame | None:
    classes = list(fit.model.family.scored_classes)
    if not classes:
        return None
    counts = pd.crosstab([predictions["outcome"], predictions["observed"]], predictions["most_likely"])
    rows = pd.MultiIndex.from_product([predictions["outcome"].unique(), classes], names=["outcome", "observed"])
    return counts.reindex(rows, fill_value=0).reindex(columns=classes, fill_value=0)
