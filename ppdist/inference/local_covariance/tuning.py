"""Tuning the sampler of a local covariance, by independent pilot chains whose last positions give one metric."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.inference.local_covariance.bases import interpolated
from ppdist.inference.local_covariance.sampler import LocalCovarianceSampler, Metric
from ppdist.inference.local_covariance.target import LocalCovarianceTarget
from ppdist.inference.mcmc.tuning.tuner import PILOTS, Tuned, Tuner
from ppdist.inference.stages import Codec, Stages
from ppdist.inference.streams import Purpose, generator
from ppdist.inference.targets.target import STARTS
from ppdist.inference.timing_probe import TimingProbe, time_repeatedly

# These are round numbers, which trade time in warm-up against the quality of the metric.
_WINDOWS = (2, 2, 3, 4, 6, 10, 20, 30)  # a pilot's moves, after each run of which it learns a metric
_METRIC_POSITIONS = 10  # that are kept of a window
_FIRST_STEP_SIZE = 0.1
_PILOT_WIDTH = 25.0  # the longest path of a pilot, in quarter turns
_WIDTH_BOUNDS = (10.0, 30.0)  # of the chains' longest path


@dataclass(frozen=True)
class Pilot:
    """Where one pilot chain has ended."""

    positions: Array  # (count, d): some of its last ones, in the target's coordinates
    step_size: float
    evaluations: int


def _encode_pilot(pilot: Pilot) -> dict[str, Any]:
    return {"positions": pilot.positions.tolist(), "length": pilot.step_size, "evaluations": pilot.evaluations}


def _decode_pilot(record: dict[str, Any]) -> Pilot:
    return Pilot(positions=np.array(record["positions"]), step_size=record["length"], evaluations=record["evaluations"])


@dataclass(frozen=True)
class LocalCovarianceTuner(Tuner):
    """`PilotTuner` cannot do this work: it starts from a design, and this model's own marginal is unknown."""

    target: LocalCovarianceTarget

    def tune(self, stages: Stages, seed: int) -> Tuned[LocalCovarianceSampler]:
        tasks = {f"pilots/{number}": partial(_run_pilot, self.target, seed, number) for number in range(PILOTS)}
        pilots = stages.run_with_meter("Tuning", tasks, Codec(_encode_pilot, _decode_pilot))
        with blas.one_thread():  # checkpoints are in this metric, so it must round in the same way every time
            sampler = _pooled_sampler(self.target, pilots)
            starts = [sampler.metric.normals(pilot.positions[-1]) for pilot in pilots]
        return Tuned(sampler, lambda chain: starts[chain % PILOTS], sum(pilot.evaluations for pilot in pilots))

    def timing_probe(self) -> TimingProbe:
        target = self.target
        rng = np.random.default_rng(0)
        start = target.start(*STARTS[0])
        bases = interpolated(target.model, target.plots.sites)
        sampler = LocalCovarianceSampler(target, Metric.at(target, [start], bases), _FIRST_STEP_SIZE, 0, 1.0)
        seconds, _ = time_repeatedly(lambda: {"force": sampler.surrogate_at(0 * start, bases).force})
        _, draws = time_repeatedly(lambda: target.report(start + 0.25 * rng.standard_normal(len(start))))
        return TimingProbe(seconds, draws, evaluations_per_step=220, warm_up=60, basis_copies=40)


def _run_pilot(target: LocalCovarianceTarget, seed: int, number: int) -> Pilot:
    rng = generator(seed, Purpose.EXPLORE, number)
    bases = interpolated(target.model, target.plots.sites)
    share, relative_range = STARTS[number % len(STARTS)]
    start = target.start(share, (0.3 * relative_range) ** 0.5)  # halfway to a moderate range, on the log scale
    first_entry = target.layout.entry_knots.start
    start[first_entry:] = 0.1 * rng.standard_normal(target.size - first_entry)
    positions = [start]
    step_size = _FIRST_STEP_SIZE
    evaluations = 0
    for window, moves in enumerate(_WINDOWS):
        metric = Metric.at(target, positions, bases)
        sampler = LocalCovarianceSampler(target, metric, step_size, window, min(2.0 * moves, _PILOT_WIDTH))
        state = sampler.state_at(metric.normals(positions[-1]), step_size, bases)
        visited = []
        for iteration in range(moves):
            state, info = sampler.move(state, rng, iteration)
            visited.append(metric.position(state.position))
            evaluations += info.evaluations
        latest_first = visited[:: -max(moves // _METRIC_POSITIONS, 1)]
        positions = latest_first[:_METRIC_POSITIONS][::-1]
        step_size = state.step_size
    return Pilot(np.array(positions), step_size, evaluations)


def _pooled_sampler(target: LocalCovarianceTarget, pilots: Sequence[Pilot]) -> LocalCovarianceSampler:
    positions = [position for pilot in pilots for position in pilot.positions]
    metric = Metric.at(target, positions, interpolated(target.model, target.plots.sites))
    # Ridges are bent, so the information understates how far the parameters range, and paths must make up for that.
    size = target.coordinates.size
    relative_sds = np.std(positions, axis=0)[:size] / np.linalg.norm(metric.root[:size], axis=1)
    width = np.clip(2 * relative_sds.max(), *_WIDTH_BOUNDS)
    step_size = np.median([pilot.step_size for pilot in pilots])
    return LocalCovarianceSampler(target, metric, float(step_size), _WINDOWS[-1], float(width))
