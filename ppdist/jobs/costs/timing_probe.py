"""A few timed steps of a dynamic model, of adaptive knots or of a local covariance, to estimate a job's cost."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.inference.local_covariance import bases
from ppdist.inference.local_covariance.sampler import LocalCovarianceSampler, Metric
from ppdist.inference.local_covariance.target import LocalCovarianceTarget
from ppdist.inference.mcmc.adaptive_knots.sampler import AdaptiveSampler
from ppdist.inference.modes import STARTS
from ppdist.inference.targets.gaussian import Target
from ppdist.inference.targets.marginal import NOT_COMPUTABLE
from ppdist.jobs.fitting.targets import AnyTarget

_DRAWS = 12


@dataclass(frozen=True)
class TimingProbe:
    seconds: float  # of one evaluation
    draws: dict[str, Array]
    # What is typical of such a sampler:
    evaluations: int  # in a step
    warm_up: int  # steps of each chain, tuning included
    copies: int  # of the plots' basis that it holds


def rehearse(target: AnyTarget) -> TimingProbe:
    rng, start = np.random.default_rng(0), target.start(*STARTS[0])
    if isinstance(target, LocalCovarianceTarget):
        lines = bases.interpolated(target.model, target.plots.sites)
        sampler = LocalCovarianceSampler(target, Metric.at(target, [start], lines), 0.1, 0, 1.0)
        seconds, _ = _repeated(lambda: {"force": sampler.locate(0 * start, lines).force})
        draws = _repeated(lambda: target.report(start + 0.25 * rng.standard_normal(len(start))))[1]
        return TimingProbe(seconds, draws, 220, 60, 40)
    assert isinstance(target, Target)
    if not np.isfinite(target.height(start)):
        raise InputError(NOT_COMPUTABLE)
    if target.model.variation.is_dynamic:
        return TimingProbe(
            *_repeated(lambda: target.evaluate(start + 0.1 * rng.standard_normal(len(start))).draw(rng)), 2, 150, 2
        )
    walker = AdaptiveSampler(target).resume(start, None)
    seconds, draws = _repeated(lambda: walker.step(rng, None)[0].draw(rng))
    return TimingProbe(seconds / 4, draws, 4, 2 * AdaptiveSampler.burn_in, 3)


def _repeated(action: Callable[[], dict[str, Any]]) -> tuple[float, dict[str, Array]]:
    """The least time that it takes, and its results."""
    times, results = [], []
    for _ in range(_DRAWS):
        began = time.perf_counter()
        results.append(action())
        times.append(time.perf_counter() - began)
    return min(times), {name: np.array([each[name] for each in results]) for name in results[0]}
