"""The fit, from the user's table to a complete posterior store."""

import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from distributed import Client

from ppdist import defaults
from ppdist.cluster import runner
from ppdist.cluster.clients import connect
from ppdist.cluster.preflight import check_cluster
from ppdist.core.draws.noise import derived_seed
from ppdist.errors import FitWarning, InputError, flag, require_choice, whole_number
from ppdist.inference.registry import knot_search_of, target_of
from ppdist.inference.streams import Purpose, generator
from ppdist.io.claim import Claim, Replace
from ppdist.io.files.location import Location, PathLike
from ppdist.io.posterior import Posterior
from ppdist.io.stores.joined_writer import JoinedWriter
from ppdist.io.stores.posterior_layout import KIND, refuse_too_many_draws
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.stores.posterior_writer import PosteriorWriter
from ppdist.io.stores.store import Store
from ppdist.io.tables.sources import read_table
from ppdist.jobs.destination import destination
from ppdist.jobs.fitting.chains import run_chains
from ppdist.jobs.fitting.checks import check_fit
from ppdist.jobs.fitting.laplace import run_laplace
from ppdist.jobs.fitting.shards import placed
from ppdist.jobs.fitting.stages import StoredStages
from ppdist.jobs.self_checks import check_facts
from ppdist.model.knots.request import KnotRequest
from ppdist.model.methods import METHODS
from ppdist.model.parts import assemble
from ppdist.model.spec import Model
from ppdist.model.training_data import PlotColumns, drawn_sites
from ppdist.model.two_part import priors_of
from ppdist.model.variation import Variation
from ppdist.prediction.draws import Draws
from ppdist.prepare.plots.preparation import Prepared, prepare
from ppdist.progress import log
from ppdist.solver.residuals.registry import residual_of

_RUN_BY_METHOD = {"mcmc": run_chains, "laplace": run_laplace}
_SETTINGS = ("method", "chains", "seed", "confidential")  # the inputs of a fit besides its plots and its model


def fit(
    model: Model,
    plots: Any,
    *,
    rasters: Any = None,
    coords: Sequence[str] | None = None,
    crs: Any = None,
    nodata: Any = None,
    store: PathLike | None = None,
    method: str = defaults.METHOD,
    chains: int = defaults.CHAINS,
    draws: int = defaults.CHAIN_DRAWS,
    seed: int = defaults.SEED,
    confidential: bool = False,
    overwrite: bool = False,
    client: Client | None = None,
) -> Posterior:
    """Fit a model to field plots. The chains start and tune themselves.

    Parameters
    ----------
    model : Model
        The formula, family, process, knots and priors.
    plots : path, DataFrame or GeoDataFrame
        A table with a row for each plot. A file may be CSV, Excel, Parquet or a GIS format. Rows with missing values
        are dropped, with a warning.
    rasters : optional
        Covariate rasters, as for `predict_raster`. A covariate that one of them has is taken from it, at each plot.
    coords : (str, str), optional
        The columns of the east and north coordinates, if they are not x and y or the like. Points bring their own.
    crs : optional
        The coordinate reference system of those columns, such as ``"EPSG:32618"``. Points bring their own.
    nodata : number, list or dict, optional
        Numbers that mark gaps in the table and the rasters without being declared there: one, a list, or a dictionary
        by column, such as ``{"elev": 65535}``. They also hold for whatever is predicted from the fit. Well-known ones,
        such as -9999, are noticed without it. ``{"elev": "none"}`` says that every number of that column is data.
    store : path or URL, optional
        The Zarr store to write; a temporary one by default. If the same inputs started it, it is finished, or
        lengthened to `draws`.
    method : {"mcmc", "laplace"}
        Laplace is an approximation that is many times faster, and measures its own error.
    chains : int
        The number of chains. A Laplace fit lays its draws out in the same way.
    draws : int
        The number of draws that each chain keeps, after warm-up.
    seed : int
        The seed of all random numbers. The draws do not depend on the cluster, or on interruptions.
    confidential : bool
        Whether to leave the plots out of the store. It can then be mapped, but not validated by folds or compared.
    overwrite : bool
        Whether to replace a store that was made from other inputs.
    client : distributed.Client, optional
        The Dask cluster to use. By default that is the active client, or else this machine's cores.

    Returns
    -------
    Posterior
        The draws and their summary, which `predict`, `predict_raster` and `predict_totals` take.

    Warns
    -----
    FitWarning
        For each reason to doubt the fit, such as chains that disagree or knots that are too sparse.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import ppdist
    >>> rng = np.random.default_rng(0)
    >>> plots = pd.DataFrame(rng.uniform(0, 5000, (60, 2)), columns=["x", "y"])
    >>> plots["cover"] = rng.uniform(0, 1, 60)
    >>> terrain = np.sin(plots["x"] / 700) * np.cos(plots["y"] / 700)
    >>> plots["height"] = 10 + 5 * plots["cover"] + terrain + rng.normal(0, 0.3, 60)
    >>> model = ppdist.Model("height ~ cover", knots=30)
    >>> posterior = ppdist.fit(model, plots, method="laplace", draws=100)
    >>> round(posterior.summary().at["beta[cover]", "mean"])
    5
    """
    plan = plan_fit(
        model,
        plots,
        destination(store, "fit.zarr"),
        rasters=rasters,
        coords=coords,
        crs=crs,
        nodata=nodata,
        method=method,
        chains=chains,
        draws=draws,
        seed=seed,
        confidential=confidential,
    )
    return run_fit(plan, Replace.asked(overwrite), client)


@dataclass(frozen=True)
class FitPlan:
    """A fit whose inputs have all been read and checked."""

    prepared: Prepared
    given_priors: dict[str, str]  # as the user wrote them
    store: Store
    inputs: dict[str, Any]  # the digests and settings by which a store is known to hold this fit
    method: str
    chains: int
    draws: int
    seed: int
    knots: Any = None  # as the user gave them

    @property
    def submodels(self) -> dict[str, "FitPlan"]:
        """The plan of each of the model's `submodels`, which is the plan itself unless it has two parts."""
        settings = {name: self.inputs[name] for name in _SETTINGS if name in self.inputs}
        plans = {
            name: replace(
                self,
                prepared=prepared,
                given_priors=priors_of(name, self.given_priors),
                store=self.store.inside(name),
                inputs=prepared.inputs | settings,
                seed=derived_seed(self.seed, name),
            )
            for name, prepared in self.prepared.submodels.items()
        }
        return plans or {"": self}

    @property
    def facts(self) -> dict[str, Any]:
        """The attributes with which its store starts."""
        prepared = self.prepared
        return {"plots": prepared.sites.shape[1], "dropped_rows": prepared.dropped, "given_priors": self.given_priors}

    @property
    def stored_plots(self) -> PlotColumns | None:
        return None if self.inputs["confidential"] else self.prepared.columns

    def claim(self, replacing: Replace) -> Claim:
        return Claim(KIND, self.inputs, replacing, self.draws)

    def is_done(self, replacing: Replace) -> bool:
        """Whether this very fit is there and is to be kept. Raises if something is in the way."""
        return self.claim(replacing).is_met(self.store.inspect(self.claim(replacing)))


def plan_fit(
    model: Model,
    plots: Any,
    output: Location,
    *,
    rasters: Any = None,
    coords: Sequence[str] | None = None,
    crs: Any = None,
    nodata: Any = None,
    method: str = defaults.METHOD,
    chains: int = defaults.CHAINS,
    draws: int = defaults.CHAIN_DRAWS,
    seed: int = defaults.SEED,
    confidential: bool = False,
    spare_rasters: Any = None,
    spare_nodata: Any = None,
) -> FitPlan:
    """Read and check a fit's inputs. Without `rasters`, those of a job's map give the columns that the table lacks."""
    if not isinstance(model, Model):
        raise InputError(f"The first argument must be a ppdist.Model, not a {type(model).__name__}.")
    if output.suffix not in ("", ".zarr"):
        raise InputError(f"A fit is written as Zarr, so {output.name} should end in .zarr.")
    chains = whole_number("chains", chains, 1, defaults.MOST_CHAINS)
    seed = whole_number("seed", seed, 0)
    draws = whole_number("draws", draws, 10, defaults.MOST_DRAWS)
    process = assemble(model).process
    check_method(method, assemble(model).variation)
    if flag("confidential", confidential) and not residual_of(process).is_white:
        raise InputError(
            f"A map from the process {process.name!r} needs the plots, so its store cannot be confidential."
        )
    table = read_table(plots, "plots", coords, crs)
    spare = rasters is None
    prepared = prepare(
        model, table, spare_rasters if spare else rasters, spare=spare, nodata=nodata, spare_nodata=spare_nodata
    )
    for each in prepared.submodels.values() or [prepared]:
        refuse_too_many_draws(each.model, drawn_sites(each.linked_plots), chains * draws)
        for part, part_plots in zip(each.model.parts, each.parts, strict=True):
            target_of(part, part_plots).refuse_incomputable()
    inputs = prepared.inputs | {"method": method, "chains": chains, "seed": seed, "confidential": bool(confidential)}
    return FitPlan(prepared, dict(model.priors), Store(output), inputs, method, chains, draws, seed, model.knots)


def check_method(method: str, variation: Variation) -> None:
    """Refuse a method that is unknown, or that cannot fit this variation of the model."""
    require_choice("method", method, METHODS)
    variation.check_method(method)


def run_fit(plan: FitPlan, replacing: Replace, client: Client | None) -> Posterior:
    """Do what is left of a planned fit, and warn of whatever its diagnostics show."""
    if plan.is_done(replacing):
        log.info("%s already exists and holds this fit.", plan.store.location)
    else:
        # The samplers of such models take many small steps, in which threads would wait for Python's lock.
        with connect(client, processes=plan.prepared.model.variation.needs_mcmc) as cluster, plan.store.hold() as store:
            check_cluster(cluster, store)
            _complete(cluster, plan, store, replacing, with_checks=True)
    posterior = Posterior(StoredFit.open(plan.store))
    for note in posterior.notes():
        warnings.warn(note, FitWarning, stacklevel=3)
    return posterior


def fit_in_task(prepared: Prepared, method: str, draws: int, seed: int) -> StoredFit:
    """Fit one chain in this thread alone, into a store that is gone when it returns."""
    with tempfile.TemporaryDirectory(prefix="ppdist-") as folder:
        store = Store(Location.of(folder) / "fit.zarr")
        inputs = prepared.inputs | {"confidential": False}
        plan = FitPlan(prepared, {}, store, inputs, method, chains=1, draws=draws, seed=seed)
        with store.hold() as held:
            _complete(None, plan, held, Replace.NOTHING, with_checks=False)
        return StoredFit.open(store)


def _complete(client: Client | None, plan: FitPlan, store: Store, replacing: Replace, *, with_checks: bool) -> None:
    """Do what is left of the fit. One that is only scored, such as a fold's, does without the checks of itself."""
    prepared = plan.prepared
    if prepared.submodels:
        _complete_submodels(client, plan, store, replacing, with_checks=with_checks)
        return
    sites = drawn_sites(prepared.linked_plots)
    planned = PosteriorWriter(store, prepared.model, plan.method, plan.chains, plan.draws, sites)
    writer = planned.begin(plan.claim(replacing), plan.facts, plan.stored_plots)
    if writer is None:  # another job has just finished it
        return
    search = knot_search_of(target_of(prepared.model.parts[0], prepared.parts[0]))
    if search is not None:
        executor = runner.Cluster(client) if client else runner.InlineExecutor()
        writer = writer.with_knots(search.run(StoredStages(executor, store), plan.seed))
    attributes = _combined(_fit_parts(client, plan, writer))
    writer.finish(attributes | (check_fit(writer, prepared) if with_checks else {}))


def _complete_submodels(
    client: Client | None, plan: FitPlan, store: Store, replacing: Replace, *, with_checks: bool
) -> None:
    """Fit each part of a two-part model into a store of its own inside this one."""
    writer = JoinedWriter(store, list(plan.submodels))
    facts = plan.facts | {"method": plan.method, "chains": plan.chains, "draws": plan.draws}
    if KnotRequest.of(plan.knots) is not None:
        facts["knot_design"] = plan.knots if isinstance(plan.knots, str | None) else int(plan.knots)
    if not writer.begin(plan.claim(replacing), facts, plan.stored_plots):
        return
    for name, own_plan in plan.submodels.items():
        if client is not None:
            log.info("The %s part:", name)
        _complete(client, own_plan, store.inside(name), Replace.OTHERS, with_checks=with_checks)
    fits = {name: StoredFit.open(store.inside(name)) for name in writer.names}
    attributes = _combined([fit.attributes for fit in fits.values()])
    if "laplace_error" in attributes:  # the two parts' likelihoods are the two factors of the whole
        attributes["log_marginal_likelihood"] = sum(fit.attributes["log_marginal_likelihood"] for fit in fits.values())
    if with_checks:
        draws = Draws.of_submodels({name: fit.draws for name, fit in fits.items()})
        attributes |= check_facts(plan.prepared.model, draws, plan.prepared.columns)
    writer.finish(attributes, plan.draws)


def _fit_parts(client: Client | None, plan: FitPlan, writer: PosteriorWriter) -> list[dict[str, Any]]:
    """Fit each part of the model in turn, and return the attributes that each gives."""
    models = writer.model.parts
    results = []
    for model, plots, part_writer in zip(models, plan.prepared.parts, writer.parts, strict=True):
        seed = plan.seed
        if part_writer.part is not None:
            if client is not None:
                log.info("The logit of %r, %d of %d:", *model.loading.classes, part_writer.part + 1, len(models))
            seed = int(generator(seed, Purpose.PART, part_writer.part).integers(2**63))
        with placed(client, target_of(model, plots)) as (executor, target):
            results.append(_RUN_BY_METHOD[plan.method](executor, target, part_writer, seed))
    return results


def _combined(results: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Combine parts' attributes. Separate logits share the baseline's plots, and so have no marginal likelihood."""
    if len(results) == 1:
        return results[0]
    combined = {"evaluations": sum(result["evaluations"] for result in results)}
    if "laplace_error" in results[0]:
        combined["laplace_error"] = max(result["laplace_error"] for result in results)
    return combined
