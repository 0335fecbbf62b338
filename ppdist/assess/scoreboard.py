"""The forecasts of all methods and folds, gathered into the tables of a validation."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ppdist.core.jit import Array
from ppdist.errors import InputError, warn
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.tables.table import Table, distinct_names
from ppdist.jobs.scoring import scores
from ppdist.model.sampling import Linearised, SampleDesign

# The names of the methods, in the order of the table of scores.
MODEL = "model"
NON_SPATIAL = "non-spatial"
BY_COVARIATES = "kNN, covariates"
BY_PLACE = "kNN, location"
FOREST = "forest"
_METHODS = (MODEL, NON_SPATIAL, BY_COVARIATES, BY_PLACE, FOREST)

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
        `interval_score` and `coverage` of its 95% interval, `r2`, and `relative_rmse`, which is over the observed mean.
        Presence and classes get `zero_one`, `quadratic`, `spherical` and `log_score`, for which higher is better. Each
        has a standard error such as `rmse_se`, which takes plots that were held out together as one unit.
    predictions
        The model's predictions, with a row for each plot and outcome, and each one's own scores.
    confusion
        For presence and classes, the counts of plots by outcome and observed class, with a column for each predicted
        class. Otherwise None.
    differences
        For each outcome and other method, the model's scores less that method's, each with its standard error.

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
    differences: pd.DataFrame = field(default_factory=pd.DataFrame)


def validation_of(
    fit: StoredFit, table: Table, groups: Array, design: str, by_method: Forecasts, already_seen: int
) -> Validation:
    """Gather the forecasts of a `table` of plots, whose column `row` holds positions in that table.

    `groups` numbers the plots whose errors may be alike.
    """
    parts = [part.assign(method=name) for name, frames in by_method for part in frames if len(part)]
    if not any(part["method"].iloc[0] == MODEL for part in parts):
        raise InputError(f"{table.label} has no plot with a response that can be predicted and scored.")
    forecasts = pd.concat(parts).sort_values("row", kind="stable")
    averages, differences = _averages(fit, table, groups, forecasts)

    of_model = forecasts[forecasts["method"] == MODEL].sort_values(["row", "outcome"]).reset_index(drop=True)
    of_model = of_model[["outcome", *of_model.columns.drop(["outcome", "method"])]]
    carried = table.frame.iloc[of_model.pop("row")].reset_index(drop=True)
    carried = carried.set_axis(distinct_names(carried.columns, of_model.columns), axis=1)
    predictions = pd.concat([carried, of_model], axis=1)
    confusion = _confusion(fit, of_model)
    return Validation(design, averages, predictions, confusion, fit.fingerprint, already_seen, differences)


def _averages(fit: StoredFit, table: Table, groups: Array, forecasts: pd.DataFrame) -> list[pd.DataFrame]:
    """Each method's mean scores for each outcome, and the model's less those, at the plots that all have predicted."""
    rows = {}
    differences = {}
    for outcome in fit.model.loading.outcomes:
        methods = dict(iter(forecasts[forecasts["outcome"] == outcome].groupby("method")))
        if MODEL not in methods:
            continue
        shared = set.intersection(*(set(forecast["row"]) for forecast in methods.values()))
        if not shared:
            continue
        design = SampleDesign.of_clusters(groups[sorted(shared)])
        by_method = {
            name: scores.averaged(methods[name][methods[name]["row"].isin(shared)])
            for name in _METHODS
            if name in methods
        }
        for name, own in by_method.items():
            rows[outcome, name] = {"plots": len(shared), **_with_errors(own, design)}
            if name != MODEL:
                gaps = {score: by_method[MODEL][score].minus(own[score]) for score in own}
                differences[outcome, name] = _with_errors(gaps, design)
        unscored = int(pd.notna(table.labels(outcome)).sum()) - len(shared)
        if unscored:
            warn(
                f"{unscored:,} plots with a value of {outcome!r} are not scored: they lack a covariate, or have a "
                "category or class that the fit has not seen."
            )
    return [
        pd.DataFrame([*each.values()], pd.MultiIndex.from_tuples([*each], names=["outcome", "method"]))
        for each in (rows, differences)
    ]


def _with_errors(estimates: dict[str, Linearised], design: SampleDesign) -> dict[str, float]:
    """The scores, and then their standard errors. A single group of plots gives none."""
    with np.errstate(invalid="ignore", over="ignore"):
        errors = {
            f"{name}_se": design.standard_error(estimate) if len(design.strata) > 1 else np.nan
            for name, estimate in estimates.items()
        }
    return {name: estimate.value for name, estimate in estimates.items()} | errors


def _confusion(fit: StoredFit, predictions: pd.DataFrame) -> pd.DataFrame | None:
    classes = list(fit.model.family.scored_classes)
    if not classes:
        return None
    counts = pd.crosstab([predictions["outcome"], predictions["observed"]], predictions["most_likely"])
    rows = pd.MultiIndex.from_product([predictions["outcome"].unique(), classes], names=["outcome", "observed"])
    return counts.reindex(rows, fill_value=0).reindex(columns=classes, fill_value=0)
