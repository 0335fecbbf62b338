"""Scoring a model on plots that it has not seen, beside simpler methods."""

import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ppdist import defaults
from ppdist.assess import forecasts, neighbours
from ppdist.assess.folds import assign, block_size, model_again
from ppdist.assess.forecasts import HeldOut
from ppdist.assess.scoreboard import BY_COVARIATES, BY_PLACE, MODEL, NON_SPATIAL, Forecasts, Validation, gathered
from ppdist.cluster import runner
from ppdist.cluster.clients import connect
from ppdist.cluster.preflight import check_cluster
from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.errors import InputError, InputWarning, concerning, warn, whole_number
from ppdist.io.files.location import PathLike
from ppdist.io.posterior import Posterior, stored_fit
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.tables.table import Table
from ppdist.io.tables.times import times_for
from ppdist.jobs.fit import check_method, fit_in_task
from ppdist.model.spec import Model
from ppdist.prepare.plots.preparation import Prepared, prepare
from ppdist.prepare.sites import read_sites
from ppdist.progress import meter

if TYPE_CHECKING:
    from distributed import Client

_MOST_FOLDS = 100


def validate(
    posterior: Posterior | PathLike,
    holdout: Any = None,
    *,
    rasters: Any = None,
    coords: Sequence[str] | None = None,
    crs: Any = None,
    nodata: Any = None,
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
    holdout, rasters, coords, crs, nodata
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
    if holdout is None and any(each is not None for each in (rasters, coords, crs, nodata)):
        raise InputError("rasters, coords, crs and nodata describe a table of held-out plots. Folds need none of them.")
    check_method(method := method or fit.attributes["method"], model.variation)
    if holdout is not None:
        table = read_sites(forecasts.request_of(model), holdout, "held-out", rasters, coords, crs, nodata)
        design, rows = (
            f"the held-out plots of {table.label if table.from_file else 'a table'}",
            np.arange(len(table.frame)),
        )
        seen = _already_seen(fit, held := HeldOut.of(model, table, rows))
        with blas.one_thread():
            found = [(MODEL, forecasts.forecast(fit, held, draws, seed))]
        tasks = [] if fit.confidential else [*_tasks(fit, _own_plots(fit), table, rows, None, draws, seed)]
    else:
        count, own = whole_number("folds", defaults.FOLDS if folds is None else folds, 2, _MOST_FOLDS), _own_plots(fit)
        size, found, seen = block_size(model, count, block), [], 0
        numbers = assign(model, fit.columns.places(model), count, size, seed)
        design = f"{count} folds " + ("at random" if size is None else f"of blocks {size:g} wide")
        tasks = [*_fold_tasks(fit, own, numbers, method, draws, seed)]
        table = own.with_columns({"fold_number" if own.has("fold") else "fold": numbers + 1})
    if tasks:
        with (
            connect(client, processes=holdout is None and model.variation.needs_mcmc) as cluster,
            meter("Validating", len(tasks)) as advance,
        ):
            check_cluster(cluster, None)
            for result in runner.run(runner.Cluster(cluster), tasks):
                found += result
                advance(1)
    return gathered(fit, table, design, found, seen)


def _own_plots(fit: StoredFit) -> Table:
    """The plots that the fit used. Their gaps are already out, so no number among them is taken for one again."""
    table = Table(fit.columns.frame(fit.model), "The plots", "row", fit.model.space.crs, fit.model.coords)
    return table.trusting(fit.columns.names)


def _fold_tasks(fit: StoredFit, own: Table, folds: Array, method: str, draws: int, seed: int) -> Iterator[runner.Task]:
    for fold in range(folds.max() + 1):
        inside = folds == fold
        with concerning(
            "the fit without fold", str(fold + 1), " If a rare level or class is all in that fold, merge it."
        ):
            yield from _tasks(fit, own.rows(~inside), own.rows(inside), np.flatnonzero(inside), method, draws, seed)


def _tasks(
    fit: StoredFit, used: Table, held: Table, rows: Array, method: str | None, draws: int, seed: int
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
        yield partial(_refit, NON_SPATIAL, prepared, sites, "laplace", draws, seed)
    yield partial(_nearest, prepared, sites)


def _refit(name: str, prepared: Prepared, held: HeldOut, method: str, draws: int, seed: int) -> Forecasts:
    fit = fit_in_task(prepared, method, min(draws, defaults.CHAIN_DRAWS), seed)
    return [(name, forecasts.forecast(fit, held, draws, seed))]


def _nearest(prepared: Prepared, held: HeldOut) -> Forecasts:
    each = partial(neighbours.forecast, prepared.model, prepared.columns, held)
    return [(BY_COVARIATES, each(by_place=False)), (BY_PLACE, each(by_place=True))]


def _already_seen(fit: StoredFit, held: HeldOut) -> int:
    if not (fit.confidential or fit.model.clock) and held.rows.size:  # with time, a place may well be seen again
        known = {*map(tuple, fit.columns.places(fit.model).T)}
        seen = sum(tuple(place) in known for place in held.sites.points[: fit.model.space.axes].T)
        if 2 * seen > len(held.rows):
            warn(f"{seen:,} held-out plots are at places that the fit has seen, so these scores flatter it.")
        return seen
    return 0
