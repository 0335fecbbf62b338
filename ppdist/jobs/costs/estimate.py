"""What a job will cost, from small samples of its work timed on this machine."""

from ppdist.core import heap
from ppdist.core.linalg import blas
from ppdist.jobs.costs.fit_cost import fit_cost
from ppdist.jobs.costs.map_cost import map_cost
from ppdist.jobs.costs.stage import Stage
from ppdist.jobs.run import JobPlan


def estimate(plan: JobPlan) -> tuple[Stage, Stage | None]:
    """Estimate what is left of the fit, and of the map if the job has one."""
    heap.keep_freed_memory()
    with blas.one_thread():
        fit, stand_in = fit_cost(plan.fit, plan.replacing)
        return fit, None if plan.map is None else map_cost(plan, plan.map, stand_in)
