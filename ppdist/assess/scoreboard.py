"""The forecasts of all methods and folds, gathered into the tables of a validation."""

from dataclasses import dataclass, field

import pandas as pd

from ppdist.assess import scores
from ppdist.errors import InputError, warn
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.tables.table import Table, apart

MODEL, NON_SPATIAL, BY_COVARIATES, BY_PLACE = _METHODS = ("model", "non-spatial", "kNN, covariates", "kNN, location")
Forecasts = list[tuple[str, list[pd.DataFrame]]]  # each after its method's name


@dataclass(frozen=True)
class Validation:
    """What `validate` returns."""

    design: str
    """In words, which plots were held out."""
    scores: pd.DataFrame
    """A row for each outcome and method, all on the same plots."""
    predictions: pd.DataFrame
    """The model's, with a row for each plot and outcome, and each one's own scores."""
    confusion: pd.DataFrame | None
    """For presence and classes: a row for each outcome and observed class, and a column for each predicted one."""
    _of: str = field(default="", repr=False)  # the fit's fingerprint
    _seen: int = field(default=0, repr=False)  # plots at places that the fit has seen


def gathered(fit: StoredFit, table: Table, design: str, found: Forecasts, seen: int) -> Validation:
    parts = [part.assign(method=name) for name, frames in found for part in frames if len(part)]
    if not any(part["method"].iloc[0] == MODEL for part in parts):
        raise InputError(f"{table.label} has no plot with a response that can be predicted and scored.")
    every, rows = pd.concat(parts).sort_values("row", kind="stable"), {}
    for outcome in fit.model.loading.outcomes:
        methods = dict(iter(every[every["outcome"] == outcome].groupby("method")))
        if MODEL not in methods:
            continue
        shared = set.intersection(*(set(each["row"]) for each in methods.values()))
        for name in filter(methods.__contains__, _METHODS):
            rows[outcome, name] = {
                "plots": len(shared),
                **scores.averaged(methods[name][methods[name]["row"].isin(shared)]),
            }
        if lost := int(pd.notna(table.labels(outcome)).sum()) - len(shared):
            warn(
                f"{lost:,} plots with a value of {outcome!r} are not scored: they lack a covariate, or have a category "
                "or class that the fit has not seen."
            )
    own = every[every["method"] == MODEL].sort_values(["row", "outcome"]).reset_index(drop=True)
    own = own[["outcome", *own.columns.drop(["outcome", "method"])]]
    carried = table.frame.iloc[own.pop("row")].reset_index(drop=True)
    carried = carried.set_axis(apart(carried.columns, own.columns), axis=1)
    averages = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["outcome", "method"])
    return Validation(design, averages, pd.concat([carried, own], axis=1), _confusion(fit, own), fit.fingerprint, seen)


def _confusion(fit: StoredFit, predictions: pd.DataFrame) -> pd.DataFrame | None:
    if not (classes := list(fit.model.family.scored_classes)):
        return None
    counts = pd.crosstab([predictions["outcome"], predictions["observed"]], predictions["most_likely"])
    rows = pd.MultiIndex.from_product([predictions["outcome"].unique(), classes], names=["outcome", "observed"])
    return counts.reindex(rows, fill_value=0).reindex(columns=classes, fill_value=0)
