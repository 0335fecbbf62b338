"""The fit, from the user's table to a complete posterior store."""

import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from distributed import Client

from ppdist import defaults
from ppdist.cluster import runner
from ppdist.cluster.clients import connect
from ppdist.cluster.preflight import check_cluster
from ppdist.core.linalg import blas
from ppdist.errors import FitWarning, InputError, flag, require_choice, whole_number
from ppdist.inference.modes import STARTS
from ppdist.inference.streams import Purpose, generator
from ppdist.inference.targets.gaussian import Target
from ppdist.inference.targets.marginal import NOT_COMPUTABLE
from ppdist.io.claim import Claim, Replace
from ppdist.io.files.location import Location, PathLike
from ppdist.io.posterior import Posterior
from ppdist.io.stores.posterior_layout import KIND, drawn_sites, refuse_too_many_draws, variables_of
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.stores.posterior_writer import PosteriorWriter
from ppdist.io.stores.store import Store
from ppdist.io.tables.sources import read_table
from ppdist.jobs.destination import destination
from ppdist.jobs.fitting.chains import run_chains
from ppdist.jobs.fitting.laplace import run_laplace
from ppdist.jobs.fitting.shards import placed
from ppdist.jobs.fitting.targets import marginal_of, target_of
from ppdist.jobs.fitting.tuning import settled_knots
from ppdist.jobs.self_checks import check_facts
from ppdist.model.frozen import FrozenModel
from ppdist.model.spec import Model, parts_of
from ppdist.model.variation import Variation
from ppdist.prediction.checks.residual_correlation import neighbour_correlation
from ppdist.prediction.draws import Draws
from ppdist.prepare.plots.preparation import Prepared, prepare
from ppdist.progress import log
from ppdist.solver.basis import missed_share

METHODS = {"mcmc": run_chains, "laplace": run_laplace}
_COMBINED: dict[str, Any] = {"evaluations": sum, "log_marginal_likelihood": sum, "laplace_error": max}  # over parts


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
    plots
        A CSV, Excel, Parquet or GIS file, a DataFrame or a GeoDataFrame. Rows with missing values are dropped, with a
        warning.
    rasters
        As for `predict_raster`. A covariate that one of them has is taken from it, at each plot.
    coords, crs
        The columns of east and north coordinates, if not x and y or the like, and their CRS. Points bring their own.
    nodata
        Numbers that mark gaps in the table and the rasters without being declared there: one, a list, or a dictionary
        by column, such as ``{"elev": 65535}``. They also hold for whatever is predicted from the fit. Well-known ones,
        such as -9999, are noticed without it. ``{"elev": "none"}`` says that every number of that column is data.
    store
        The path or URL of the Zarr store; a temporary one by default. If the same inputs started it, it is
        finished, or lengthened to `draws`. One from other inputs is replaced only with `overwrite`.
    method
        ``"mcmc"``, or ``"laplace"``: an approximation that is many times faster, and measures its own error.
    draws
        Kept for each chain, after warm-up.
    confidential
        Leaves the plots out of the store. It can then be mapped, but not validated by folds or compared.
    client
        By default the active Dask client, or else this machine's cores.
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
    given_priors: dict[str, str]
    store: Store
    inputs: dict[str, Any]
    method: str
    chains: int
    draws: int
    seed: int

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
    chains, seed = whole_number("chains", chains, 1, defaults.MOST_CHAINS), whole_number("seed", seed, 0)
    draws, process = whole_number("draws", draws, 10, defaults.MOST_DRAWS), parts_of(model).process
    check_method(method, parts_of(model).variation)
    if flag("confidential", confidential) and (process.is_local or process.is_dense):
        raise InputError(
            f"A map from the process {process.name!r} needs the plots, so its store cannot be confidential."
        )
    table, spare = read_table(plots, "plots", coords, crs), rasters is None
    prepared = prepare(
        model, table, spare_rasters if spare else rasters, spare=spare, nodata=nodata, spare_nodata=spare_nodata
    )
    refuse_too_many_draws(prepared.model, _drawn_sites(prepared), chains * draws)
    if prepared.model.family.is_conjugate:
        marginal = marginal_of(target_of(prepared.model, *prepared.parts))
        if not np.isfinite(marginal(marginal.start(*STARTS[0]), None).log_density):
            raise InputError(NOT_COMPUTABLE)
    inputs = prepared.inputs | {"method": method, "chains": chains, "seed": seed, "confidential": bool(confidential)}
    return FitPlan(prepared, dict(model.priors), Store(output), inputs, method, chains, draws, seed)


def check_method(method: str, variation: Variation) -> None:
    require_choice("method", method, METHODS)
    if method != "mcmc" and variation.needs_mcmc:
        advice = " With --freeze, any will do." * variation.moves_knots
        raise InputError(f"For {variation.name}, the method must be 'mcmc'.{advice}")


def run_fit(plan: FitPlan, replacing: Replace, client: Client | None) -> Posterior:
    if plan.is_done(replacing):
        log.info("%s already exists and holds this fit.", plan.store.location)
    else:
        with connect(client, processes=plan.prepared.model.variation.needs_mcmc) as cluster, plan.store.hold() as store:
            check_cluster(cluster, store)
            _complete(cluster, plan, store, replacing, with_checks=True)
    posterior = Posterior(StoredFit.open(plan.store))
    for note in posterior.notes():
        warnings.warn(note, FitWarning, stacklevel=3)
    return posterior


def fit_in_task(prepared: Prepared, method: str, draws: int, seed: int) -> StoredFit:
    """One chain, in this thread alone, and into a store that is gone when it returns."""
    with tempfile.TemporaryDirectory(prefix="ppdist-") as folder:
        store, inputs = Store(Location.of(folder) / "fit.zarr"), prepared.inputs | {"confidential": False}
        with store.hold() as held:
            _complete(
                None,
                FitPlan(prepared, {}, store, inputs, method, 1, draws, seed),
                held,
                Replace.NOTHING,
                with_checks=False,
            )
        return StoredFit.open(store)


def _drawn_sites(prepared: Prepared) -> int:
    return drawn_sites(prepared.model, prepared.kept if prepared.model.process.is_local else None)


def _complete(client: Client | None, plan: FitPlan, store: Store, replacing: Replace, *, with_checks: bool) -> None:
    """Do what is left of the fit. One that is only scored, such as a fold's, does without the checks of itself."""
    prepared = plan.prepared
    facts = {"plots": prepared.sites.shape[1], "dropped_rows": prepared.dropped, "given_priors": plan.given_priors}
    writer = PosteriorWriter(store, prepared.model, plan.method, plan.chains, plan.draws, _drawn_sites(prepared))
    begun = writer.begin(plan.claim(replacing), facts, None if plan.inputs["confidential"] else prepared.columns)
    if begun is None:  # another job finished it just now
        return
    if begun.model.variation.adaptive and begun.model.variation.adaptive.freeze:
        target = target_of(prepared.model, *prepared.parts)
        assert isinstance(target, Target)
        begun = begun.with_knots(
            settled_knots(runner.Cluster(client) if client else runner.Here(), store, target, plan.seed)
        )
    model, results = begun.model, []
    for part, plots, own in zip(model.parts, prepared.parts, begun.parts, strict=True):
        seed = plan.seed
        if own.part is not None:
            if client is not None:
                log.info("The logit of %r, %d of %d:", *part.loading.classes, own.part + 1, len(model.parts))
            seed = int(generator(seed, Purpose.PART, own.part).integers(2**63))
        with placed(client, target_of(part, plots)) as (executor, target):
            results.append(METHODS[plan.method](executor, target, own, seed))
    together = {name: _COMBINED[name](each[name] for each in results) for name in results[0]}
    if len(results) > 1:  # the parts share the baseline's plots, so their product is no likelihood
        together.pop("log_marginal_likelihood", None)
    begun.finish(together | (_checks(model, store, plan) if with_checks else {}))


def _checks(model: FrozenModel, store: Store, plan: FitPlan) -> dict[str, Any]:
    """Check the draws that are in the store against the plots. The results become the store's attributes."""
    prepared = plan.prepared
    variables = variables_of(model, plan.method, _drawn_sites(prepared))
    stored = {each.name: np.concatenate(store.read(each.path)) for each in variables}
    draws = Draws.of(model, stored, prepared.kept if model.process.is_local else None)
    return _sparseness(model, draws, prepared) | check_facts(model, draws, prepared.columns)


def _sparseness(model: FrozenModel, draws: Draws, prepared: Prepared) -> dict[str, float | None]:
    """Two measures of what the knots miss, where that is lost to a map."""
    captured = leftover = None
    if model.process.chooses_knots and not (model.process.is_local or model.variation.moves_knots):
        kernels = (np.median(each.kernel, 0) for each in draws.processes)
        sites = prepared.sites[: len(model.knot_points)]
        with blas.one_thread():
            captured = 1 - max(missed_share(model.kernel, model.knot_points, each, sites) for each in kernels)
            if model.family.is_conjugate and not (model.clock or model.variation.local_covariance):
                leftover = neighbour_correlation(model, draws, prepared.kept)
    return {"captured_share": captured, "neighbour_correlation": leftover}
