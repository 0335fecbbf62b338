"""Scoring a model on plots that it has not seen, beside simpler methods."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppdist import defaults
from ppdist.assess import forest, neighbours
from ppdist.assess.fold_design import MATCHED, FoldDesign
from ppdist.assess.own_table import OwnTable
from ppdist.assess.records import FORECASTS_CODEC
from ppdist.assess.scoreboard import (
    BY_COVARIATES,
    BY_PLACE,
    FOREST,
    MODEL,
    NON_SPATIAL,
    Forecasts,
    Validation,
    validation_of,
)
from ppdist.cluster import runner
from ppdist.cluster.clients import connect
from ppdist.cluster.preflight import check_cluster
from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.errors import InputError, concerning, quietly, warn, whole_number
from ppdist.io.choice import ATTRIBUTE as CHOICE
from ppdist.io.claim import Claim, Replace
from ppdist.io.files.fingerprint import digest
from ppdist.io.files.location import Location, PathLike
from ppdist.io.posterior import Posterior, stored_fit
from ppdist.io.stores import working
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.tables.table import Table
from ppdist.io.tables.times import time_columns
from ppdist.jobs.fitting.plan import check_method
from ppdist.jobs.fitting.running import fit_in_task
from ppdist.jobs.fitting.stages import StoredStages
from ppdist.jobs.scoring import forecasts
from ppdist.jobs.scoring.forecasts import HeldOut
from ppdist.jobs.scoring.refits import model_for_refit
from ppdist.model.spec import Model
from ppdist.prepare.plots.plot_table import table_of_columns
from ppdist.prepare.plots.preparation import Prepared, prepare
from ppdist.prepare.sites import SiteReader

if TYPE_CHECKING:
    from distributed import Client


def validate(
    posterior: Posterior | PathLike,
    holdout: Any = None,
    *,
    rasters: Any = None,
    coords: Sequence[str] | None = None,
    crs: Any = None,
    nodata: Any = None,
    folds: int | str | None = None,
    block: float | str | None = None,
    cluster: str | None = None,
    method: str | None = None,
    draws: int = defaults.SITE_DRAWS,
    seed: int = defaults.SEED,
    store: PathLike | None = None,
    client: "Client | None" = None,
) -> Validation:
    """Score a fit on a table of other plots, or else by cross-validation of its own.

    Parameters
    ----------
    posterior
        What `fit` returned, or the path or URL of its store.
    holdout
        A table of plots that the fit has not seen, with their coordinates, covariates and response: a CSV, Excel,
        Parquet or GIS file, a DataFrame or a GeoDataFrame. `rasters`, `coords`, `crs` and `nodata` describe it. With a
        column of `folds` or a `cluster`, it is instead the table that was fitted, and only gives that column.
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
        Without `holdout`: how many parts the plots are divided into. The default is 5. Or the name of a column that
        gives each plot's fold. If the store lacks that column, it is read from the file that was fitted.
    block
        The side of square blocks whose plots are held out together, in the units of `range`, or ``"auto"``. With
        ``"map"``, held-out plots are as far from the fitted ones as the map's pixels are from all (kNNDM; Linnenbrink
        et al. 2024). That map is where `rasters` have data, or else the plots' convex hull. Without `block`, plots are
        held out at random, which flatters a map that is used far from them.
    cluster
        The column that is the same for plots that must be held out together, as subplots must. By default, the
        `cluster` that `fit` was given.
    method
        One of `fit`'s, such as ``"laplace"``, for the folds' fits. By default, the method of the fit.
    draws
        The number of predictive draws at each plot.
    seed
        The seed of the folds, of their fits and of the predictive noise.
    store
        A working store, in which each finished fit leaves its scores. If the call is interrupted, the same one goes on
        from there. The store is deleted when the validation is done.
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
    ['model', 'non-spatial', 'kNN, covariates', 'kNN, location', 'forest']
    """
    fit = stored_fit(posterior)
    draws = whole_number("draws", draws, 10, defaults.MOST_DRAWS)
    seed = whole_number("seed", seed, 0)
    names_columns = isinstance(folds, str) or cluster is not None
    is_held_out = holdout is not None and not names_columns
    if is_held_out and (folds, block, method) != (None, None, None):
        raise InputError(
            "Give either a table of held-out plots, or `folds=`, `block=` and `method=` for cross-validation."
        )
    describes_table = any(option is not None for option in (coords, crs, nodata))
    if (holdout is None and describes_table) or (rasters is not None and not is_held_out and block != MATCHED):
        raise InputError(
            "`rasters=`, `coords=`, `crs=` and `nodata=` describe a table of held-out plots. Folds need none of them, "
            "but for the rasters of `block='map'`."
        )
    method = method or fit.attributes["method"]
    check_method(method, fit.model.variation)
    run = _Run(fit, draws, seed, None if store is None else Location.of(store), client)
    if is_held_out:
        reader = SiteReader.of(fit.model, holdout, "held-out", rasters, coords, crs, nodata)
        return run.on_held_out(reader.completed(forecasts.request_of(fit.model)))
    own_table = OwnTable(fit, holdout, coords, crs, nodata)
    return run.by_folds(FoldDesign.chosen(fit, own_table, folds, block, cluster, rasters, seed), method)


@dataclass(frozen=True)
class _Run:
    fit: StoredFit
    draws: int
    seed: int
    working: Location | None
    client: "Client | None"

    def on_held_out(self, table: Table) -> Validation:
        """The baselines need the fit's own plots, which a confidential store lacks."""
        fit = self.fit
        rows = np.arange(len(table.frame))
        held = HeldOut.of(fit.model, table, rows)
        already_seen = _count_already_seen(fit, held)
        with blas.one_thread():
            by_method = [(MODEL, forecasts.forecast(fit.model, fit.draws, held, self.draws, self.seed))]
        if not fit.confidential:
            tasks = self._baselines(table_of_columns(fit.model, fit.columns), table, rows)
            plots = digest(held.rows, held.observed, held.sites.points, held.sites.design, held.sites.sizes)
            by_method += self._done(tasks, {"held-out plots": plots}, processes=False)
        design = f"the held-out plots of {table.label if table.from_file else 'a table'}"
        return validation_of(fit, table, _groups_in(table, fit.sampling.cluster), design, by_method, already_seen)

    def by_folds(self, folds: FoldDesign, method: str) -> Validation:
        fit = self.fit
        plots = table_of_columns(fit.model, fit.columns)
        tasks: dict[str, runner.Task] = {}
        for fold in np.unique(folds.folds):
            inside = folds.folds == fold
            rows = np.flatnonzero(inside)
            advice = " If a rare level or class is all in that fold, merge it."
            with concerning("the fit without fold", str(folds.labels[rows[0]]), advice):
                training = plots.rows(~inside)
                testing = plots.rows(inside)
                prepared, held = _prepare_quietly(model_for_refit(fit, spatial=True), training, testing, rows)
                own = {"model": partial(_refit, MODEL, prepared, held, method, self.draws, self.seed)}
                own |= self._baselines(training, testing, rows)
            tasks |= {f"{name}-{fold}": task for name, task in own.items()}
        inputs = {"folds": digest(folds.folds), "method": method}
        by_method = self._done(tasks, inputs, processes=fit.model.variation.needs_mcmc)
        table = plots.with_columns({"fold_number" if plots.has("fold") else "fold": folds.labels})
        design = folds.description
        if CHOICE in fit.attributes:
            design += ", with the model that was chosen on all plots"
            warn(
                "`auto=True` chose this model on all of the plots, and the folds do not repeat that choice, so these "
                "scores flatter it a little. Plots that it has not seen give an unbiased score."
            )
        return validation_of(fit, table, folds.groups, design, by_method, already_seen=0)

    def _baselines(self, training: Table, testing: Table, rows: Array) -> dict[str, runner.Task]:
        """The tasks of the other methods. `rows` numbers the `testing` plots among all that are scored."""
        fit = self.fit
        known, new = (forest.features_of(fit.model, table) for table in (training, testing))
        with quietly():  # to a baseline, a time is only a covariate
            training = training.with_columns(time_columns(fit.model.clock, training))
            testing = testing.with_columns(time_columns(fit.model.clock, testing))
        try:
            prepared, held = _prepare_quietly(model_for_refit(fit, spatial=False), training, testing, rows)
        except InputError as error:
            if any(design.coefficients for design in fit.model.designs):  # else the process was all that the model had
                warn(f"The simpler methods are left out, because they cannot be fitted: {error}")
            return {}
        tasks = {}
        if fit.model.process.spatial:
            tasks["non-spatial"] = partial(_refit, NON_SPATIAL, prepared, held, "laplace", self.draws, self.seed)
        new = new[np.searchsorted(rows, held.rows)]
        return tasks | {"others": partial(_without_a_model, prepared, held, known, new, self.draws, self.seed)}

    def _done(self, tasks: dict[str, runner.Task], inputs: dict[str, Any], *, processes: bool) -> Forecasts:
        """Run the tasks that have no record yet. `inputs` decide them, besides the fit, the draws and the seed."""
        if not tasks:
            return []
        inputs = inputs | {"posterior": self.fit.fingerprint, "draws": self.draws, "seed": self.seed}
        claim = partial(Claim, working.VALIDATION, inputs, Replace.OTHERS)
        keyed = {f"{working.TASKS}/{name}": task for name, task in tasks.items()}
        with (
            working.working_on(self.working, claim, {working.TASKS: len(tasks)}) as store,
            connect(self.client, processes=processes) as cluster,
        ):
            check_cluster(cluster, store)
            results = StoredStages(runner.Cluster(cluster), store).run_with_meter("Validating", keyed, FORECASTS_CODEC)
        return [pair for result in results for pair in result]


def _groups_in(table: Table, cluster: str | None) -> Array:
    """Number held-out plots by their clusters if they all name one, and else by their places."""
    if cluster is not None and table.has(cluster) and pd.notna(table.labels(cluster)).all():
        return np.asarray(pd.factorize(table.labels(cluster))[0])
    with quietly():
        return np.unique(np.nan_to_num(table.coordinates()), axis=1, return_inverse=True)[1].ravel()


def _prepare_quietly(model: Model, training: Table, testing: Table, rows: Array) -> tuple[Prepared, HeldOut]:
    """Prepare a fit and the plots that score it, without the warnings that those plots have given once already."""
    with quietly():
        prepared = prepare(model, training)
        return prepared, HeldOut.of(prepared.model, testing, rows)


def _refit(name: str, prepared: Prepared, held: HeldOut, method: str, draws: int, seed: int) -> Forecasts:
    fit = fit_in_task(prepared, method, min(draws, defaults.CHAIN_DRAWS), seed)
    return [(name, forecasts.forecast(fit.model, fit.draws, held, draws, seed))]


def _without_a_model(prepared: Prepared, held: HeldOut, known: Array, new: Array, draws: int, seed: int) -> Forecasts:
    """The nearest neighbours' forecasts, and the forest's from these features of the plots and the held-out sites."""
    given = prepared.model, prepared.columns, held
    return [
        (BY_COVARIATES, neighbours.forecast(*given, by_place=False)),
        (BY_PLACE, neighbours.forecast(*given, by_place=True)),
        (FOREST, forest.forecast(*given, known, new, draws, seed)),
    ]


def _count_already_seen(fit: StoredFit, held: HeldOut) -> int:
    """Count the held-out plots that are at a place of the fit's own plots, and warn if most are."""
    if fit.confidential or fit.model.clock or not held.rows.size:  # with time, a place may well be seen again
        return 0
    known = {*map(tuple, fit.columns.places(fit.model).T)}
    count = sum(tuple(place) in known for place in held.sites.places.coordinates.T)
    if 2 * count > len(held.rows):
        warn(f"{count:,} held-out plots are at places that the fit has seen, so these scores flatter it.")
    return count
