"""What a job will cost, from small samples of its work timed on this machine."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppdist.core import blas
from ppdist.inference import adaptation, chain
from ppdist.inference.modes import STARTS
from ppdist.inference.target import Target
from ppdist.io.map_store import finished_tiles
from ppdist.io.posterior_store import StoredFit, last_checkpoint
from ppdist.jobs.map_plan import MapPlan
from ppdist.jobs.shards import shard_rows
from ppdist.jobs.tiles import predict_tile
from ppdist.jobs.whole import JobPlan
from ppdist.model.frozen import FrozenModel
from ppdist.prediction.draws import Draws
from ppdist.prediction.patches import LARGEST
from ppdist.prediction.predictor import Predictor
from ppdist.prediction.reducers import Summary

_TUNING_EVALUATIONS = 80 * len(STARTS) + adaptation.ROUNDS * adaptation.BATCHES * adaptation.BATCH_SIZE
_TIMED_PLOTS, _TIMED_TILES = 20_000, 12
_LIBRARY_BYTES = 300 * 2**20
_TILE_OVERHEAD = 0.02  # seconds, for a task and its record


@dataclass(frozen=True)
class Stage:
    left: int  # evaluations or tiles
    core_seconds: float
    most_cores: int  # that it can keep busy
    working_bytes: int

    @property
    def memory(self) -> int:
        """Of a worker with one thread."""
        return _LIBRARY_BYTES + self.working_bytes

    def seconds(self, cores: int) -> float:
        return self.core_seconds / max(min(cores, self.most_cores), 1)


def estimate(plan: JobPlan) -> tuple[Stage, Stage | None]:
    """For what is left of the fit, and of the map."""
    target = Target(plan.fit.prepared.model, plan.fit.prepared.plots)
    sample = target
    if target.model.process.chooses_knots:
        rows = np.random.default_rng(0).permutation(target.plots.sites.shape[1])[:_TIMED_PLOTS]
        part = replace(target.plots, sites=target.plots.sites.take(rows, 1), columns=target.plots.columns.take(rows, 1))
        sample = Target(target.model, part)
    with blas.one_thread():
        return _fit(plan, target, sample), None if plan.map is None else _map(plan, plan.map, sample)


def _timed(action: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = action()
    return time.perf_counter() - began, result


def _fit(plan: JobPlan, target: Target, sample: Target) -> Stage:
    fit, (rows, knots) = plan.fit, (target.plots.sites.shape[1], target.model.knots.shape[1])
    left = _TUNING_EVALUATIONS + fit.chains * (chain.BURN_IN + fit.draws)
    if fit.store.inspect(fit.claim(plan.replacing)) is not None:
        drawn = [min(last_checkpoint(fit.store, number), fit.draws) for number in range(fit.chains)]
        left = fit.chains * fit.draws - sum(drawn) if any(drawn) else left
    position = target.coordinates.start(*STARTS[0])
    each = min(_timed(lambda: sample(position))[0] for _ in range(3)) * rows / sample.plots.sites.shape[1]
    memory = 3 * (target.plots.sites.nbytes + target.plots.columns.nbytes) + 8 * knots * (10 * knots + 500)
    return Stage(left, left * each, fit.chains * max(len(shard_rows(target)), 1), memory)


def _map(job: JobPlan, plan: MapPlan, sample: Target) -> Stage:
    model, done = sample.model, set[int]()
    if not job.map_done and plan.store.inspect(plan.claim(job.posterior, job.replacing)) is not None:
        done = set(finished_tiles(plan.store))
    left = [] if job.map_done else [number for number in plan.wanted if number not in done]
    (height, width), knots = plan.tiling.chunks, model.knots.shape[1]
    memory = height * width * (24 * len(plan.stack.bands) + 70) + LARGEST * width * 32 * len(model.design.coefficients)
    memory += 8 * knots * (20 * knots + 20 * plan.draws) + (200 if plan.exact else 50) * 2**20
    if not left:
        return Stage(0, 0.0, 0, memory)
    draws = StoredFit.open(job.fit.store).draws.thin(plan.draws) if job.fit_done else _stand_in(sample, plan.draws)
    predictor = Predictor(model, draws, Summary(), seed=plan.seed, exact=plan.exact)
    numbers = np.random.default_rng(0).choice(left, min(_TIMED_TILES, len(left)), replace=False).tolist()
    _time_tile(plan, model, predictor, numbers[0])  # loads the compiled code
    seconds = np.mean([_time_tile(plan, model, predictor, number) for number in numbers])
    return Stage(len(left), len(left) * (float(seconds) + _TILE_OVERHEAD), len(left), memory)


def _time_tile(plan: MapPlan, model: FrozenModel, predictor: Predictor, number: int) -> float:
    """The whole tile is read, and one square of it is predicted."""
    window = plan.source_window(number)
    reading, tile = _timed(lambda: plan.stack.crop(window).read(window))
    if tile is None:
        return reading
    valid = np.isfinite(next(iter(tile.data_vars.values())).to_numpy())
    side, middle = LARGEST // 2 if plan.exact else LARGEST, np.argwhere(valid)[valid.sum() // 2]
    starts = [max(at - (part.start + at) % side, 0) for part, at in zip(window, middle, strict=True)]
    square = tile.isel({dim: slice(start, start + side) for dim, start in zip(tile.sizes, starts, strict=True)})
    rows, columns = (slice(part.start + start, None) for part, start in zip(window, starts, strict=True))
    seconds, (_, pixels, _) = _timed(lambda: predict_tile(model, predictor, square, (rows, columns), plan.stack.grid))
    return reading + seconds * int(valid.sum()) / pixels


def _stand_in(sample: Target, count: int) -> Draws:
    """Draws like the posterior's, for timing: all from one starting point, but with φ spread about it."""
    rng = np.random.default_rng(0)
    evaluation = sample(sample.coordinates.start(*STARTS[0]))
    drawn = [{"sigma2": 0.0, "phi": 0.0} | evaluation.draw(rng) for _ in range(min(count, 50))]
    draws = Draws(**{name: np.array([draw[name] for draw in drawn]) for name in Draws.__annotations__}).thin(count)
    return replace(draws, phi=draws.phi * np.exp(0.25 * rng.standard_normal(count)))
