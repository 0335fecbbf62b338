"""Scoring a model on plots that it has not seen, beside simpler methods."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppdist import defaults
from ppdist.assess import forecasts, neighbours, scores
from ppdist.assess.folds import assign, block_size, model_again
from ppdist.assess.forecasts import HeldOut
from ppdist.core import blas
from ppdist.errors import InputError, InputWarning, concerning, warn, whole_number
from ppdist.io.location import PathLike
from ppdist.io.posterior import Posterior, stored_fit
from ppdist.io.posterior_store import StoredFit
from ppdist.io.tables import Table, apart
from ppdist.io.times import times_for
from ppdist.jobs import runner
from ppdist.jobs.cluster import connect
from ppdist.jobs.fitting import check_method, fit_in_task
from ppdist.jobs.preflight import check_cluster
from ppdist.jobs.preparation import Prepared, prepare
from ppdist.jobs.progress import meter
from ppdist.jobs.sites import read_sites
from ppdist.model.spec import Model

if TYPE_CHECKING:
    from distributed import Client

MODEL, _NON_SPATIAL, _BY_COVARIATES, _BY_PLACE = _METHODS = ("model", "non-spatial", "kNN, covariates", "kNN, location")
_MOST_FOLDS = 100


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
    _seen: int = field(default=0, repr=False)  # plots at places that the fit has seen, if those are most


def validate(
    posterior: Posterior | PathLike,
    holdout: Any = None,
    *,
    rasters: Any = None,
    coords: Sequence[str] | None = None,
    crs: Any = None,
    folds: int | None = None,
    block: float | str | None = None,
    method: str | None = None,
    draws: int = defaults.SITE_DRAWS,
    seed: int = defaults.SEED,
    client: "Client | None" = None,
) -> Validation:
    """Score a fit on a table of other plots, or else by cross-validation of its own.

    Parameters
    ----------
    holdout, rasters, coords, crs
        Plots that the fit has not seen, given as for `predict`, with the response too.
    folds
        Without `holdout`: how many parts the plots are divided into. The default is 5.
    block
        The side of square blocks whose plots are held out together, in the units of `range`, or ``"auto"``.
        Without it, plots are held out at random, which flatters a map that is used far from them.
    method
        For the folds' fits. By default, that of the fit.
    """
    fit, draws = stored_fit(posterior), whole_number("draws", draws, 10, defaults.MOST_DRAWS)
    seed, model = whole_number("seed", seed, 0), fit.model
    if holdout is not None and (folds, block, method) != (None, None, None):
        raise InputError("Give either a table of held-out plots, or folds, block and method for cross-validation.")
    if holdout is None and any(each is not None for each in (rasters, coords, crs)):
        raise InputError("rasters, coords and crs describe a table of held-out plots. Folds need none of them.")
    check_method(method := method or fit.attributes["method"], model.variation)
    own = (
        None
        if fit.confidential and holdout is not None
        else Table(fit.columns.frame(model), "The plots", "row", model.space.crs, model.coords)
    )
    found: list[tuple[str, list[pd.DataFrame]]] = []
    if holdout is not None:
        table = read_sites(forecasts.subject_of(model), holdout, "held-out", rasters, coords, crs)
        held = HeldOut.of(model, table, np.arange(len(table.frame)))
        design = f"the held-out plots of {table.label if table.from_file else 'a table'}"
        seen = _already_seen(fit, held)
        with blas.one_thread():
            found.append((MODEL, forecasts.forecast(fit, held, draws, seed)))
        tasks = [] if own is None else [*_tasks(fit, own, table, np.arange(len(table.frame)), None, draws, seed)]
    else:
        assert own is not None
        count = whole_number("folds", defaults.FOLDS if folds is None else folds, 2, _MOST_FOLDS)
        size, table, tasks, seen = block_size(model, count, block), own, [], 0
        numbers = assign(model, fit.columns.sites(model)[: model.space.axes], count, size, seed)
        design = f"{count} folds " + ("at random" if size is None else f"of blocks {size:g} wide")
        for fold in range(count):
            with concerning(
                "the fit without fold", str(fold + 1), " If a rare level or class is all in that fold, merge it."
            ):
                inside = numbers == fold
                tasks += _tasks(fit, own.rows(~inside), own.rows(inside), np.flatnonzero(inside), method, draws, seed)
        table = table.with_columns({"fold" if not table.has("fold") else "fold_number": numbers + 1})
    if tasks:
        with (
            connect(client, processes=holdout is None and model.variation.needs_mcmc) as cluster,
            meter("Validating", len(tasks)) as advance,
        ):
            check_cluster(cluster, None)
            for result in runner.run(runner.Cluster(cluster), tasks):
                found += result
                advance(1)
    return replace(_gathered(fit, table, design, found), _of=fit.fingerprint, _seen=seen)


def _tasks(
    fit: StoredFit, used: Table, held: Table, rows: Any, method: str | None, draws: int, seed: int
) -> Iterator[runner.Task]:
    """The baselines, and with a `method` the model too. The plots have been warned of once already."""

    def ready(model: Model) -> tuple[Prepared, HeldOut]:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            return (prepared := prepare(model, used)), HeldOut.of(prepared.model, held, rows)

    if method is not None:
        yield partial(_refit, MODEL, *ready(model_again(fit, spatial=True)), method, draws, seed)
    if (clock := fit.model.clock) is not None:  # to a baseline, a time is only a covariate
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            used, held = (
                each.with_columns({clock.column: clock.snapped(times_for(clock, each))}) for each in (used, held)
            )
    try:
        prepared, sites = ready(model_again(fit, spatial=False))
    except InputError as error:
        if any(design.coefficients for design in fit.model.designs):  # else the process was all that the model had
            warn(f"The simpler methods are left out, because they cannot be fitted: {error}")
        return
    if fit.model.process.spatial:
        yield partial(_refit, _NON_SPATIAL, prepared, sites, "laplace", draws, seed)
    yield partial(_nearest, prepared, sites)


def _refit(name: str, prepared: Prepared, held: HeldOut, method: str, draws: int, seed: int) -> list[Any]:
    fit = fit_in_task(prepared, method, min(draws, defaults.CHAIN_DRAWS), seed)
    return [(name, forecasts.forecast(fit, held, draws, seed))]


def _nearest(prepared: Prepared, held: HeldOut) -> list[Any]:
    each = partial(neighbours.forecast, prepared.model, prepared.columns, held)
    return [(_BY_COVARIATES, each(by_place=False)), (_BY_PLACE, each(by_place=True))]


def _already_seen(fit: StoredFit, held: HeldOut) -> int:
    if not (fit.confidential or fit.model.clock) and held.rows.size:  # with time, a place may well be seen again
        known = fit.columns.sites(fit.model)[: fit.model.space.axes]
        if 2 * (seen := len({*map(tuple, known.T)} & {*map(tuple, held.sites.points.T)})) > len(held.rows):
            warn(f"{seen:,} held-out plots are at places that the fit has seen, so these scores flatter it.")
            return seen
    return 0


def _gathered(fit: StoredFit, table: Table, design: str, found: list[tuple[str, list[pd.DataFrame]]]) -> Validation:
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
    return Validation(design, averages, pd.concat([carried, own], axis=1), _confusion(fit, own))


def _confusion(fit: StoredFit, predictions: pd.DataFrame) -> pd.DataFrame | None:
    if not (classes := list(forecasts.classes_of(fit.model.family))):
        return None
    counts = pd.crosstab([predictions["outcome"], predictions["observed"]], predictions["most_likely"])
    rows = pd.MultiIndex.from_product([predictions["outcome"].unique(), classes], names=["outcome", "observed"])
    return counts.reindex(rows, fill_value=0).reindex(columns=classes, fill_value=0)
