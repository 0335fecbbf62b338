"""A job file's fit, map, totals and effects, planned together so that a mistake shows before any work starts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import xarray as xr
from distributed import Client

from ppdist.cluster.launchers import Launcher, Local
from ppdist.cluster.preflight import check_cluster
from ppdist.errors import InputError, quietly
from ppdist.io.claim import Replace
from ppdist.io.files.location import Location
from ppdist.io.files.results import totals_file
from ppdist.io.posterior import Posterior, stored_fit
from ppdist.io.stores.posterior_layout import fingerprint_of
from ppdist.io.stores.store import working_store
from ppdist.io.tables.delimited import write_delimited
from ppdist.jobs.choosing.plan import ChoicePlan, plan_choice
from ppdist.jobs.effect_files import EffectFiles
from ppdist.jobs.effects import check_effects, effects
from ppdist.jobs.fitting.plan import FitPlan, plan_fit
from ppdist.jobs.fitting.running import run_fit
from ppdist.jobs.job_file import Job
from ppdist.jobs.map import run_map
from ppdist.jobs.mapping.plan import MapPlan, plan_map
from ppdist.jobs.summing.cells import CellsPlan
from ppdist.jobs.summing.plan import TotalsPlan, plan_totals
from ppdist.jobs.totals import run_totals


@dataclass(frozen=True)
class JobPlan:
    """A job whose inputs have all been read and checked."""

    fit: FitPlan
    map: MapPlan | None
    totals: tuple[TotalsPlan | CellsPlan, Location] | None  # with the CSV file to write
    effects: tuple[dict[str, Any], EffectFiles] | None  # the arguments of `effects`, with the files to write
    launcher: Launcher
    replacing: Replace
    fit_done: bool  # whether the store already holds this very fit
    map_done: bool  # whether the map is already there, or the job has none
    # If the model is yet to be chosen: the search, and how to plan the job after it. The rest is then of a stand-in.
    choosing: tuple[ChoicePlan, Callable[[FitPlan], "JobPlan"]] | None = None

    @property
    def posterior(self) -> str:
        """The fingerprint that the fit has, or will have."""
        return fingerprint_of(self.fit.inputs, self.fit.draws)


def plan_job(job: Job, *, overwrite: bool) -> JobPlan:
    """Read and check all of a job's inputs, and find out what is left to do. Nothing is written."""
    # Even `overwrite` keeps a finished fit of the same inputs: the command may be a repeat, after an interrupted map.
    replacing = Replace.OTHERS if overwrite else Replace.NOTHING
    if not job.model.auto:
        return _plan_after(job, plan_fit(job.model, **job.fit), replacing)
    choosing = plan_choice(job.model, **job.fit)
    choice = choosing.stored_choice(replacing)
    if choice is not None:
        return _plan_after(job, choosing.fit_plan(choice), replacing)
    with quietly():
        plan = _plan_after(job, choosing.stand_in, replacing)
    launcher = replace(plan.launcher, processes=True) if isinstance(plan.launcher, Local) else plan.launcher
    return replace(
        plan, launcher=launcher, fit_done=False, choosing=(choosing, partial(_plan_after, job, replacing=replacing))
    )


def _plan_after(job: Job, fit: FitPlan, replacing: Replace) -> JobPlan:
    """Plan the rest of a job whose fit is planned."""
    mapping = None if job.map is None else plan_map(fit.prepared.model, **job.map)
    next_round = fit.next_round(replacing)
    fit_done = next_round.is_done(replacing)
    fit = next_round if fit_done else fit
    map_done = mapping is None or mapping.is_done(fingerprint_of(fit.inputs, fit.draws), replacing)
    totals = _plan_totals(job, fit, overwrite=replacing is not Replace.NOTHING)
    of_effects = _plan_effects(job, fit, overwrite=replacing is not Replace.NOTHING)
    _refuse_needing_plots(job)
    launcher = job.launcher
    if isinstance(launcher, Local) and not fit_done:
        launcher = replace(launcher, processes=fit.prepared.model.variation.needs_mcmc)
    return JobPlan(fit, mapping, totals, of_effects, launcher, replacing, fit_done, map_done)


def _plan_totals(job: Job, fit: FitPlan, *, overwrite: bool) -> tuple[TotalsPlan | CellsPlan, Location] | None:
    if job.totals is None:
        return None
    arguments = dict(job.totals)
    output = totals_file(arguments.pop("output").url, [job.fit["plots"]], overwrite=overwrite)
    return plan_totals(fit.prepared.model, **arguments), output


def _plan_effects(job: Job, fit: FitPlan, *, overwrite: bool) -> tuple[dict[str, Any], EffectFiles] | None:
    if job.effects is None:
        return None
    arguments = dict(job.effects)
    files = EffectFiles.of(arguments.pop("output").url, arguments.pop("plot", None), overwrite=overwrite)
    check_effects(fit.prepared.model, **arguments)
    return arguments, files


def _refuse_needing_plots(job: Job) -> None:
    needs = {
        "[effects]": job.effects,
        "`design=True`": (job.totals or {}).get("design"),
        "`applicability=True` in [map]": (job.map or {}).get("applicability"),
    }
    for name, is_asked in needs.items():
        if is_asked and job.fit.get("confidential"):
            raise InputError(f"{name} needs the plots, and a fit with `confidential=True` keeps none.")


def run_job(plan: JobPlan) -> tuple[Posterior, xr.Dataset | None]:
    """Do what is left of a job on its cluster, and return the fit and any map. The rest goes to its files."""
    if plan.fit_done and plan.map_done and plan.totals is None:
        return _run_stages(plan, None)  # this only opens the results, and starts no cluster
    with plan.launcher.client() as client:
        if plan.map is not None and not (plan.fit_done or plan.map_done):
            # The map's own pre-flight check would come only after the fit, which may take hours.
            with plan.map.store.hold() as store:
                check_cluster(client, store, plan.map.stack.probes())
        if plan.choosing is None:
            return _run_stages(plan, client)
        choosing, plan_after = plan.choosing
        results = _run_stages(plan_after(choosing.fit_plan(choosing.choose(plan.replacing, client))), client)
        choosing.discard_records()
        return results


def _run_stages(plan: JobPlan, client: Client | None) -> tuple[Posterior, xr.Dataset | None]:
    posterior = run_fit(plan.fit, plan.replacing, client)
    mapped = None if plan.map is None else run_map(plan.map, stored_fit(posterior), plan.replacing, client)
    if plan.totals is not None:
        totals_plan, output = plan.totals
        write_delimited(run_totals(totals_plan, stored_fit(posterior), working_store(output), client), output)
    if plan.effects is not None:
        arguments, files = plan.effects
        files.write(effects(posterior, **arguments))
    return posterior, mapped
