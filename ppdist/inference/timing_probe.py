"""A few timed steps of a sampler, from which a job's cost is estimated where no Laplace fit can stand in for it."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppdist.core.jit import Array

_REPEATS = 12  # a round number: enough draws to time a map with, and few enough for a dry run


@dataclass(frozen=True)
class TimingProbe:
    """What was measured on this machine, and rough counts that are typical of the sampler."""

    seconds: float  # of one evaluation
    draws: dict[str, Array]  # shaped like the posterior's, for timing a map
    evaluations_per_step: int
    warm_up: int  # the steps that each chain takes before its first draw, with its share of the tuning
    basis_copies: int  # how many times the size of the plots' basis a chain holds


def time_repeatedly(action: Callable[[], dict[str, Any]]) -> tuple[float, dict[str, Array]]:
    """Run an action several times. Returns the least seconds that it took, and its results stacked by name."""
    seconds = []
    results = []
    for _ in range(_REPEATS):
        began = time.perf_counter()
        results.append(action())
        seconds.append(time.perf_counter() - began)
    return min(seconds), {name: np.array([result[name] for result in results]) for name in results[0]}
