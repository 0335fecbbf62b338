"""What a job will cost, from small samples of its work timed on this machine."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ppdist.core import blas
from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.inference import adaptation, metropolis
from ppdist.inference.chain import CollapsedSampler
from ppdist.inference.laplace.drawing import ANCHORS
from ppdist.inference.laplace.gaussian import GaussianMarginal
from ppdist.inference.laplace.search import NOT_COMPUTABLE
from ppdist.inference.latent.sampler import LatentSampler
from ppdist.inference.latent.target import LatentTarget
from ppdist.inference.marginal import Marginal, Slice
from ppdist.inference.modes import STARTS
from ppdist.inference.target import Target
from ppdist.io.map_store import finished_tiles
from ppdist.io.posterior_store import StoredFit, last_checkpoint
from ppdist.jobs.fitting import target_of
from ppdist.jobs.map_plan import MapPlan
from ppdist.jobs.shards import shard_rows
from ppdist.jobs.surveying import POINTS_PER_BLOCK
from ppdist.jobs.tiles import predict_tile
from ppdist.jobs.whole import JobPlan
from ppdist.model.frozen import FrozenModel
from ppdist.model.subject import Subject
from ppdist.prediction.draws import Draws
from ppdist.prediction.patches import LARGEST
from ppdist.prediction.predictor import Predictor

_TUNING_EVALUATIONS = 40 * len(STARTS) + adaptation.ROUNDS * adaptation.BATCHES * adaptation.BATCH_SIZE
_WAVE = 6  # points that a design evaluates side by side for each block, on average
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
    target = sample = target_of(plan.fit.prepared.model, plan.fit.prepared.plots)
    if isinstance(target, Target) and target.model.process.chooses_knots:
        rows = np.random.default_rng(0).permutation(target.plots.sites.shape[1])[:_TIMED_PLOTS]
        part = replace(target.plots, sites=target.plots.sites.take(rows, 1), columns=target.plots.columns.take(rows, 1))
        sample = Target(target.model, part)
    marginal: Marginal = GaussianMarginal(sample) if isinstance(sample, Target) else sample
    with blas.one_thread():
        position = marginal.start(*STARTS[0])
        if not (first := marginal(position, None)).centre.size:
            raise InputError(NOT_COMPUTABLE)
        seconds = min(_timed(lambda: marginal(position + 0.2, first.centre))[0] for _ in range(2))
        fit = _fit(
            plan, target, len(marginal.blocks) if len(position) else 0, seconds * target.operations / sample.operations
        )
        return fit, None if plan.map is None else _map(
            plan, plan.map, partial(_stand_in, target.model, marginal, position, first)
        )


def _timed(action: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = action()
    return time.perf_counter() - began, result


def _fit(plan: JobPlan, target: Target | LatentTarget, blocks: int, seconds: float) -> Stage:
    fit, knots, gaussian = plan.fit, target.model.knots.shape[1], isinstance(target, Target)
    left, most_cores = (POINTS_PER_BLOCK * blocks + 3 * ANCHORS if blocks else 2), _WAVE * blocks
    tries = metropolis.tries(max(blocks + gaussian, 1))
    if fit.method == "mcmc":
        burn_in = CollapsedSampler.burn_in if gaussian else LatentSampler.burn_in
        steps = fit.chains * (burn_in + fit.draws) * tries
        left, most_cores = (_TUNING_EVALUATIONS if gaussian and blocks <= 1 else left) + steps, fit.chains
    if fit.store.inspect(fit.claim(plan.replacing)) is not None:
        drawn = [min(last_checkpoint(fit.store, number), fit.draws) for number in range(fit.chains)]
        if any(drawn):
            undrawn = fit.chains * fit.draws - sum(drawn)
            left = undrawn * tries if fit.method == "mcmc" else min(left, ANCHORS, undrawn)
    memory = 3 * (target.plots.sites.nbytes + target.plots.columns.nbytes) + 8 * knots * (10 * knots + 500)
    if not gaussian:  # a chain holds the bases of its position and of a candidate
        unknowns = len(target.model.family.predictors) * (knots + len(target.plots.columns))
        memory += 8 * unknowns * (2 * target.plots.sites.shape[1] + 8 * unknowns)
    return Stage(left, left * seconds, most_cores * max(len(shard_rows(target)), 1), memory)


def _map(job: JobPlan, plan: MapPlan, stand_in: Callable[[], Draws]) -> Stage:
    model, done = job.fit.prepared.model, set[int]()
    if not job.map_done and plan.store.inspect(plan.claim(job.posterior, job.replacing)) is not None:
        done = set(finished_tiles(plan.store))
    left = [] if job.map_done else [number for number in plan.wanted if number not in done]
    (height, width), knots = plan.tiling.chunks, model.knots.shape[1]
    memory = height * width * (24 * len(plan.stack.bands) + 14 * len(plan.layout.bands))
    memory += LARGEST * width * 32 * len(model.design.coefficients)
    memory += (
        8 * len(model.family.predictors) * knots * (20 * knots + 20 * plan.draws) + (200 if plan.exact else 50) * 2**20
    )
    if not left:
        return Stage(0, 0.0, 0, memory)
    draws = StoredFit.open(job.fit.store).draws if job.fit_done else stand_in()
    predictor = Predictor(Subject(model, plan.quantity), draws.thin(plan.draws), seed=plan.seed, exact=plan.exact)
    numbers = np.random.default_rng(0).choice(left, min(_TIMED_TILES, len(left)), replace=False).tolist()
    _time_tile(plan, predictor, numbers[0])  # loads the compiled code
    seconds = np.mean([_time_tile(plan, predictor, number) for number in numbers])
    return Stage(len(left), len(left) * (float(seconds) + _TILE_OVERHEAD), len(left), memory)


def _time_tile(plan: MapPlan, predictor: Predictor, number: int) -> float:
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
    seconds, (_, pixels, _) = _timed(lambda: predict_tile(predictor, square, (rows, columns), plan.stack.grid))
    return reading + seconds * int(valid.sum()) / pixels


def _stand_in(model: FrozenModel, marginal: Marginal, position: Array, found: Slice) -> Draws:
    """Draws like the posterior's, for timing: effects from one position, and parameters spread about it."""
    rng, draw = np.random.default_rng(0), found.drawer()
    drawn = [marginal.report(position + 0.25 * rng.standard_normal(len(position)), draw(rng)) for _ in range(100)]
    return Draws.of(model, {name: np.array([each[name] for each in drawn]) for name in drawn[0]})
