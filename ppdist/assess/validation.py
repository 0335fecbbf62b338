"""Scoring a model on plots that it has not seen, beside simpler methods."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ppdist import defaults
from ppdist.assess import neighbours
from ppdist.assess.folds import assign, block_size, model_for_refit
from ppdist.assess.scoreboard import BY_COVARIATES, BY_PLACE, MODEL, NON_SPATIAL, Forecasts, Validation, validation_of
from ppdist.cluster import runner
from ppdist.cluster.clients import connect
from ppdist.cluster.preflight import check_cluster
from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.errors import InputError, concerning, quietly, warn, whole_number
from ppdist.io.choice import ATTRIBUTE as CHOICE
from ppdist.io.files.location import PathLike
from ppdist.io.posterior import Posterior, stored_fit
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.tables.table import Table
from ppdist.io.tables.times import time_columns
from ppdist.jobs.fitting.plan import check_method
from ppdist.jobs.fitting.running import fit_in_task
from ppdist.jobs.scoring import forecasts
from ppdist.jobs.scoring.forecasts import HeldOut
from ppdist.model.spec import Model
from ppdist.prepare.plots.plot_table import table_of_columns
from ppdist.prepare.plots.preparation import Prepared, prepare
from ppdist.prepare.sites import SiteReader
from ppdist.progress import meter

if TYPE_CHECKING:
    from distributed import Client

_MOST_FOLDS = 100  # a round number. Each fold is a whole fit, and `compare` estimates leave-one-out without any.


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
    posterior
        What `fit` returned, or the path or URL of its store.
    holdout
        A table of plots that the fit has not seen, with their coordinates, covariates and response: a CSV, Excel,
        Parquet or GIS file, a DataFrame or a GeoDataFrame. `rasters`, `coords`, `crs` and `nodata` describe it.
    rasters
        Rasters that give covariates at the table's rows, in place of its columns: paths, URLs, folders or xarray
        objects, as one, a list, or a dictionary by covariate.
    coords
        The table's columns of east and north coordinates, if they are not named as the plots' were, or x and y or the
        like.
    crs
        The CRS of the table's coordinates, if it is not that of the plots. A GIS file brings its own.
    nodata
        Numbers that mark gaps in the table and the rasters without being declared there, besides those that the fit was
        given: one, a list, or a dictionary by column.
    folds
        Without `holdout`: how many parts the plots are divided into. The default is 5.
    block
        The side of square blocks whose plots are held out together, in the units of `range`, or ``"auto"``. Without it,
        plots are held out at random, which flatters a map that is used far from them.
    method
        ``"mcmc"`` or ``"laplace"``, for the folds' fits. By default, the method of the fit.
    draws
        The number of predictive draws at each plot.
    seed
        The seed of the folds, of their fits and of the predictive noise.
    client
        The Dask client to work on. By default the active one, or else this machine's cores.

    Returns
    -------
    Validation
        The scores of the model and of simpler methods on the same plots, and the model's prediction at each plot.

    Examples
    --------
    >>> import numpy as np, pandas as pd, ppdist
    >>> rng = np.random.default_rng(0)
    >>> plots = pd.DataFrame(rng.uniform(0, 1000, (40, 3)), columns=["x", "y", "elev"])
    >>> plots["height"] = 10 + plots["elev"] / 100 + 2 * np.sin(plots["x"] / 100) + rng.normal(0, 0.5, 40)
    >>> model = ppdist.Model("height ~ elev", knots=25)
    >>> posterior = ppdist.fit(model, plots[:30], crs="EPSG:32633", method="laplace", draws=100)
    >>> validation = ppdist.validate(posterior, holdout=plots[30:], draws=200)
    >>> validation.scores.loc["height"].index.tolist()
    ['model', 'non-spatial', 'kNN, covariates', 'kNN, location']
    """
    fit = stored_fit(posterior)
    draws = whole_number("draws", draws, 10, defaults.MOST_DRAWS)
    seed = whole_number("seed", seed, 0)
    if holdout is not None and (folds, block, method) != (None, None, None):
        raise InputError(
            "Give either a table of held-out plots, or `folds=`, `block=` and `method=` for cross-validation."
        )
    if holdout is None and any(option is not None for option in (rasters, coords, crs, nodata)):
        raise InputError(
            "`rasters=`, `coords=`, `crs=` and `nodata=` describe a table of held-out plots. Folds need none of them."
        )
    method = method or fit.attributes["method"]
    check_method(method, fit.model.variation)
    if holdout is None:
        return _cross_validate(fit, folds, block, method, draws, seed, client)
    reader = SiteReader.of(fit.model, holdout, "held-out", rasters, coords, crs, nodata)
    table = reader.completed(forecasts.request_of(fit.model))
    return _validate_on(fit, table, draws, seed, client)


def _validate_on(fit: StoredFit, table: Table, draws: int, seed: int, client: "Client | None") -> Validation:
    """Score the fit on held-out plots. The baselines need the fit's own plots, which a confidential store lacks."""
    rows = np.arange(len(table.frame))
    held = HeldOut.of(fit.model, table, rows)
    already_seen = _count_already_seen(fit, held)
    with blas.one_thread():
        by_method = [(MODEL, forecasts.forecast(fit.model, fit.draws, held, draws, seed))]
    if not fit.confidential:
        tasks = list(_baseline_tasks(fit, table_of_columns(fit.model, fit.columns), table, rows, draws, seed))
        by_method += _run(tasks, client, processes=False)
    design = f"the held-out plots of {table.label if table.from_file else 'a table'}"
    return validation_of(fit, table, design, by_method, already_seen)


def _cross_validate(
    fit: StoredFit, folds: int | None, block: Any, method: str, draws: int, seed: int, client: "Client | None"
) -> Validation:
    model = fit.model
    count = whole_number("folds", defaults.FOLDS if folds is None else folds, 2, _MOST_FOLDS)
    plots = table_of_columns(fit.model, fit.columns)
    size = block_size(model, count, block)
    numbers = assign(model, fit.columns.places(model), count, size, seed)
    tasks: list[runner.Task] = []
    for fold in range(numbers.max() + 1):
        inside = numbers == fold
        rows = np.flatnonzero(inside)
        advice = " If a rare level or class is all in that fold, merge it."
        with concerning("the fit without fold", str(fold + 1), advice):
            training = plots.rows(~inside)
            testing = plots.rows(inside)
            prepared, held = _prepare_quietly(model_for_refit(fit, spatial=True), training, testing, rows)
            tasks.append(partial(_refit, MODEL, prepared, held, method, draws, seed))
            tasks += _baseline_tasks(fit, training, testing, rows, draws, seed)
    by_method = _run(tasks, client, processes=model.variation.needs_mcmc)
    table = plots.with_columns({"fold_number" if plots.has("fold") else "fold": numbers + 1})
    design = f"{count} folds " + ("at random" if size is None else f"of blocks {size:g} wide")
    if CHOICE in fit.attributes:
        design += ", with the model that was chosen on all plots"
        warn(
            "`auto=True` chose this model on all of the plots, and the folds do not repeat that choice, so these "
            "scores flatter it a little. Plots that it has not seen give an unbiased score."
        )
    return validation_of(fit, table, design, by_method, already_seen=0)


def _run(tasks: list[runner.Task], client: "Client | None", *, processes: bool) -> Forecasts:
    by_method: Forecasts = []
    if not tasks:
        return by_method
    with connect(client, processes=processes) as cluster, meter("Validating", len(tasks)) as advance:
        check_cluster(cluster, None)
        for result in runner.run(runner.Cluster(cluster), tasks):
            by_method += result
            advance(1)
    return by_method


def _prepare_quietly(model: Model, training: Table, testing: Table, rows: Array) -> tuple[Prepared, HeldOut]:
    """Prepare a fit and the plots that score it, without the warnings that those plots have given once already."""
    with quietly():
        prepared = prepare(model, training)
        return prepared, HeldOut.of(prepared.model, testing, rows)


def _baseline_tasks(
    fit: StoredFit, training: Table, testing: Table, rows: Array, draws: int, seed: int
) -> Iterator[runner.Task]:
    """The tasks of the simpler methods. `rows` numbers the `testing` plots among all that are scored."""
    with quietly():  # to a baseline, a time is only a covariate
        training = training.with_columns(time_columns(fit.model.clock, training))
        testing = testing.with_columns(time_columns(fit.model.clock, testing))
    try:
        prepared, held = _prepare_quietly(model_for_refit(fit, spatial=False), training, testing, rows)
    except InputError as error:
        if any(design.coefficients for design in fit.model.designs):  # else the process was all that the model had
            warn(f"The simpler methods are left out, because they cannot be fitted: {error}")
        return
    if fit.model.process.spatial:
        yield partial(_refit, NON_SPATIAL, prepared, held, "laplace", draws, seed)
    yield partial(_nearest, prepared, held)


def _refit(name: str, prepared: Prepared, held: HeldOut, method: str, draws: int, seed: int) -> Forecasts:
    fit = fit_in_task(prepared, method, min(draws, defaults.CHAIN_DRAWS), seed)
    return [(name, forecasts.forecast(fit.model, fit.draws, held, draws, seed))]


def _nearest(prepared: Prepared, held: HeldOut) -> Forecasts:
    forecast = partial(neighbours.forecast, prepared.model, prepared.columns, held)
    return [(BY_COVARIATES, forecast(by_place=False)), (BY_PLACE, forecast(by_place=True))]


def _count_already_seen(fit: StoredFit, held: HeldOut) -> int:
    """Count the held-out plots that are at a place of the fit's own plots, and warn if most are."""
    if fit.confidential or fit.model.clock or not held.rows.size:  # with time, a place may well be seen again
        return 0
    known = {*map(tuple, fit.columns.places(fit.model).T)}
    count = sum(tuple(place) in known for place in held.sites.places.coordinates.T)
    if 2 * count > len(held.rows):
        warn(f"{count:,} held-out plots are at places that the fit has seen, so these scores flatter it.")
    return count
