"""Doing what is left of a planned fit, up to a complete posterior store."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from distributed import Client

from ppdist.cluster import runner
from ppdist.cluster.clients import connect
from ppdist.cluster.preflight import check_cluster
from ppdist.errors import FitWarning
from ppdist.inference.laplace.few_points import central_composite, mode_alone
from ppdist.inference.registry import knot_search_of, target_of
from ppdist.inference.streams import Purpose, generator
from ppdist.io.claim import Replace
from ppdist.io.files.cleanup import temporary_folder
from ppdist.io.files.location import Location
from ppdist.io.posterior import Posterior
from ppdist.io.stores.joined_writer import JoinedWriter
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.stores.posterior_writer import PosteriorWriter
from ppdist.io.stores.store import Store
from ppdist.jobs.fitting.chains import run_chains
from ppdist.jobs.fitting.checks import check_fit
from ppdist.jobs.fitting.laplace import run_laplace, run_quick_design
from ppdist.jobs.fitting.plan import FitPlan
from ppdist.jobs.fitting.shards import placed
from ppdist.jobs.fitting.stages import StoredStages
from ppdist.jobs.fitting.stopping import notes_on_shortfall
from ppdist.jobs.self_checks import check_facts
from ppdist.model.knots.request import KnotRequest
from ppdist.model.training_data import drawn_sites
from ppdist.prediction.draws import Draws
from ppdist.prepare.plots.preparation import Prepared
from ppdist.progress import log, without_meters

_RUN_BY_METHOD: dict[str, Callable[..., dict[str, Any]]] = {
    "mcmc": run_chains,
    "laplace": run_laplace,
    "ccd": partial(run_quick_design, central_composite),
    "mode": partial(run_quick_design, mode_alone),
}


def run_fit(plan: FitPlan, replacing: Replace, client: Client | None) -> Posterior:
    """Do what is left of a planned fit, and warn of whatever its diagnostics show."""
    step = plan.next_round(replacing)
    if step.is_done(replacing):
        log.info("%s already exists and holds this fit.", plan.store.location)
    else:
        # The samplers of such models take many small steps, in which threads would wait for Python's lock.
        with connect(client, processes=plan.prepared.model.variation.needs_mcmc) as cluster:
            while not step.is_done(replacing):
                with plan.store.hold() as store:
                    check_cluster(cluster, store)
                    _complete(cluster, step, store, replacing, with_checks=True)
                replacing = Replace.NOTHING
                step = plan.next_round(replacing)
    posterior = Posterior(StoredFit.open(plan.store))
    shortfall = [] if plan.ess is None else notes_on_shortfall(posterior.summary(), plan.draws, plan.ess)
    for note in [*posterior.notes(), *shortfall]:
        warnings.warn(note, FitWarning, stacklevel=3)
    return posterior


def fit_in_task(prepared: Prepared, method: str, draws: int, seed: int) -> StoredFit:
    """Fit one chain in this thread alone, into a store that is gone when it returns."""
    with temporary_folder() as folder:
        store = Store(Location.of(folder) / "fit.zarr")
        inputs = prepared.inputs | {"confidential": False}
        plan = FitPlan(prepared, {}, store, inputs, method, chains=1, draws=draws, seed=seed)
        with store.hold() as held, without_meters():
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
    if all("log_marginal_likelihood" in fit.attributes for fit in fits.values()):
        # The two parts' likelihoods are the two factors of the whole.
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
