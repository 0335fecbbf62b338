"""The cost of a fit. Its target and its tuner say how many evaluations it takes, and one of those is timed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.inference.laplace.design import typical_evaluations, typical_search, typical_wave
from ppdist.inference.laplace.drawing import anchor_count
from ppdist.inference.laplace.evaluation_cache import read
from ppdist.inference.laplace.few_points import Rule, central_composite, mode_alone
from ppdist.inference.mcmc.chain import SEGMENT
from ppdist.inference.registry import knot_search_of, target_of, tuner_of
from ppdist.inference.targets.marginal import MarginalPoint, MarginalTarget
from ppdist.inference.targets.target import NOT_COMPUTABLE, STARTS, Target
from ppdist.inference.timing_probe import TimingProbe
from ppdist.io.claim import Replace
from ppdist.io.stores.posterior_layout import last_checkpoint, part_stores
from ppdist.jobs.costs.stage import Stage, timed
from ppdist.jobs.fitting.plan import FitPlan
from ppdist.jobs.fitting.shards import shard_rows
from ppdist.prediction.draws import Draws
from ppdist.prepare.plots.preparation import Prepared

# These are round numbers that keep a dry run short.
_TIMED_PLOTS = 20_000  # where the cost is in proportion to the plots
_STAND_IN_DRAWS = 100


@dataclass(frozen=True)
class _TimedMarginal:
    """One part's marginal at its first start."""

    marginal: MarginalTarget  # perhaps of fewer plots
    position: Array
    point: MarginalPoint
    seconds: float  # of one evaluation with all plots

    @classmethod
    def of(cls, target: Target) -> "_TimedMarginal":
        smaller = target
        if target.is_sum_over_plots:
            smaller = target.with_plots(np.random.default_rng(0).permutation(target.plots.count)[:_TIMED_PLOTS])
        marginal = smaller.marginal
        position = marginal.start(*STARTS[0])
        point = marginal(position, None)
        if not point.centre.size:
            raise InputError(NOT_COMPUTABLE)
        nearby = partial(read, marginal, [position + 0.2], [point.centre])
        seconds = min(timed(nearby)[0] for _ in range(2))
        return cls(marginal, position, point, seconds * target.operations / marginal.operations)


def fit_cost(plan: FitPlan, replacing: Replace) -> tuple[Stage, Callable[[], Draws]]:
    """Estimate what is left of a fit. Also returns a function that makes draws like its own, to time a map with."""
    prepared = plan.prepared
    if prepared.submodels:
        has_begun = plan.store.inspect(plan.claim(replacing)) is not None
        own_rule = Replace.OTHERS if has_begun else Replace.FINISHED
        costs = {name: fit_cost(own_plan, own_rule) for name, own_plan in plan.submodels.items()}
        total = _total([stage for stage, _ in costs.values()])
        return total, lambda: Draws.of_submodels({name: stand_in() for name, (_, stand_in) in costs.items()})
    has_begun = plan.store.inspect(plan.claim(replacing)) is not None
    stores = part_stores(plan.store, len(prepared.parts))
    stages = []
    timings = []
    for model, plots, store in zip(prepared.model.parts, prepared.parts, stores, strict=True):
        target = target_of(model, plots)
        drawn = sum(min(last_checkpoint(store, chain), plan.draws) for chain in range(plan.chains)) if has_begun else 0
        probe = tuner_of(target).timing_probe()
        if probe is not None:  # such a model has only one part
            return _probed_cost(plan, target, probe, drawn), partial(Draws.of, model, probe.draws)
        timings.append(_TimedMarginal.of(target))
        stages.append(_counted_cost(plan, target, timings[-1], drawn))
    return _total(stages), partial(_stand_in, prepared, timings)


def _total(stages: Sequence[Stage]) -> Stage:
    """The cost of parts that are fitted one after another."""
    return Stage(
        left=sum(stage.left for stage in stages),
        core_seconds=sum(stage.core_seconds for stage in stages),
        most_cores=stages[0].most_cores,
        working_bytes=max(stage.working_bytes for stage in stages),
    )


def _probed_cost(plan: FitPlan, target: Target, probe: TimingProbe, drawn: int) -> Stage:
    """The cost of chains whose own steps were timed, of which the store has `drawn` draws."""
    steps = plan.chains * plan.draws - drawn + (0 if drawn else plan.chains * probe.warm_up)
    left = steps * probe.evaluations_per_step
    segment_bytes = SEGMENT * sum(values[0].nbytes for values in probe.draws.values())
    basis_bytes = 8 * target.model.knots.shape[1] * target.plots.count
    return Stage(left, left * probe.seconds, plan.chains, 3 * segment_bytes + probe.basis_copies * basis_bytes)


class _Work(NamedTuple):
    """What a method has left to do."""

    evaluations: int
    at_once: int  # how many of them can run side by side
    cost: float = 1.0  # of each on average, as a share of that of the marginal


def _work_of_chains(plan: FitPlan, target: Target, marginal: MarginalTarget, drawn: int) -> _Work:
    cost = tuner_of(target).cost()
    left = (plan.chains * plan.draws - drawn) * cost.evaluations_per_step
    if not drawn:
        left += cost.tuning + plan.chains * cost.burn_in * cost.evaluations_per_step
    return _Work(left, plan.chains, target.tabulated_cost)


def _work_of_laplace(plan: FitPlan, target: Target, marginal: MarginalTarget, drawn: int) -> _Work:
    left = typical_evaluations(marginal)
    if drawn:
        left = min(left, anchor_count(marginal), plan.chains * plan.draws - drawn)
    return _Work(left, typical_wave(marginal))


def _work_of_quick_design(
    rule_of: Callable[[int], Rule], plan: FitPlan, target: Target, marginal: MarginalTarget, drawn: int
) -> _Work:
    points = len(rule_of(marginal.size).weights)
    return _Work(points if drawn else typical_search(marginal) + 2 * points, typical_wave(marginal))


_WORK_BY_METHOD: dict[str, Callable[[FitPlan, Target, MarginalTarget, int], _Work]] = {
    "mcmc": _work_of_chains,
    "laplace": _work_of_laplace,
    "ccd": partial(_work_of_quick_design, central_composite),
    "mode": partial(_work_of_quick_design, mode_alone),
}


def _counted_cost(plan: FitPlan, target: Target, timing: _TimedMarginal, drawn: int) -> Stage:
    """The cost of one part in evaluations of its marginal, of which the store has `drawn` draws."""
    left, most_cores, cost = _WORK_BY_METHOD[plan.method](plan, target, timing.marginal, drawn)
    search = knot_search_of(target)
    if search is not None and not drawn:
        left += round(search.core_seconds() / timing.seconds)
    return Stage(left, left * cost * timing.seconds, most_cores * max(len(shard_rows(target)), 1), target.working_bytes)


def _stand_in(prepared: Prepared, timings: Sequence[_TimedMarginal]) -> Draws:
    """Draws like the posterior's: each part's effects from one position, and its parameters spread about that."""
    rng = np.random.default_rng(0)
    parts: list[list[dict[str, Any]]] = []
    for timing in timings:
        draw = timing.point.drawer()
        offsets = 0.25 * rng.standard_normal((_STAND_IN_DRAWS, len(timing.position)))
        parts.append([timing.marginal.report(timing.position + offset, draw(rng)) for offset in offsets])
    stored = {name: np.hstack([[np.ravel(row[name]) for row in part] for part in parts]) for name in parts[0][0]}
    return Draws.of(prepared.model, stored, prepared.training_data)
