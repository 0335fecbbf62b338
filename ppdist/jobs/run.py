"""A job file's fit, map and totals, planned together so that a mistake in any shows before any work starts."""

from dataclasses import dataclass, replace

import xarray as xr
from distributed import Client

from ppdist.cluster.launchers import Launcher, Local
from ppdist.cluster.preflight import check_cluster
from ppdist.io.claim import Replace
from ppdist.io.files.location import Location
from ppdist.io.files.results import totals_file
from ppdist.io.posterior import Posterior, stored_fit
from ppdist.io.stores.posterior_layout import fingerprint_of
from ppdist.io.tables.delimited import write_delimited
from ppdist.jobs.fit import FitPlan, plan_fit, run_fit
from ppdist.jobs.job_file import Job
from ppdist.jobs.map import run_map
from ppdist.jobs.mapping.plan import MapPlan, plan_map
from ppdist.jobs.totals import TotalsPlan, plan_totals, run_totals


@dataclass(frozen=True)
class JobPlan:
    fit: FitPlan
    map: MapPlan | None
    totals: tuple[TotalsPlan, Location] | None
    launcher: Launcher
    replacing: Replace
    fit_done: bool
    map_done: bool

    @property
    def posterior(self) -> str:
        """The fingerprint that the fit has, or will have."""
        return fingerprint_of(self.fit.inputs, self.fit.draws)


def plan_job(job: Job, *, overwrite: bool) -> JobPlan:
    """Reads and checks, and writes nothing."""
    # A finished fit of the same inputs is kept even so: the command may be a repeat, after the map was interrupted.
    replacing = Replace.OTHERS if overwrite else Replace.NOTHING
    fit = plan_fit(job.model, **job.fit)
    mapping = None if job.map is None else plan_map(fit.prepared.model, **job.map)
    fit_done = fit.is_done(replacing)
    map_done = mapping is None or mapping.is_done(fingerprint_of(fit.inputs, fit.draws), replacing)
    totals = None
    if job.totals is not None:
        options = dict(job.totals)
        output = totals_file(options.pop("output").url, [job.fit["plots"]], overwrite=overwrite)
        totals = plan_totals(fit.prepared.model, **options), output
    launcher = job.launcher
    if isinstance(launcher, Local) and not fit_done:
        launcher = replace(launcher, processes=fit.prepared.model.variation.needs_mcmc)
    return JobPlan(fit, mapping, totals, launcher, replacing, fit_done, map_done)


def run_job(plan: JobPlan) -> tuple[Posterior, xr.Dataset | None]:
    if plan.fit_done and plan.map_done and plan.totals is None:
        return _run(plan, None)  # which starts no cluster
    with plan.launcher.client() as client:
        if plan.map is not None and not (plan.fit_done or plan.map_done):
            with plan.map.store.hold() as store:  # hours before the map's own check would come
                check_cluster(client, store, plan.map.stack.probes())
        return _run(plan, client)


def _run(plan: JobPlan, client: Client | None) -> tuple[Posterior, xr.Dataset | None]:
    posterior = run_fit(plan.fit, plan.replacing, client)
    result = None if plan.map is None else run_map(plan.map, stored_fit(posterior), plan.replacing, client)
    if plan.totals is not None:
        write_delimited(run_totals(plan.totals[0], stored_fit(posterior), client), plan.totals[1])
    return posterior, result
