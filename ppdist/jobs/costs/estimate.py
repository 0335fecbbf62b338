"""What a job will cost, from small samples of its work timed on this machine."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ppdist.core import heap
from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.errors import InputError
from ppdist.inference.laplace.drawing import anchor_count
from ppdist.inference.laplace.evaluation_cache import read
from ppdist.inference.latent.sampler import LatentSampler
from ppdist.inference.mcmc import adaptation, metropolis, split_hamiltonian
from ppdist.inference.mcmc.chain import SEGMENT, CollapsedSampler
from ppdist.inference.modes import STARTS
from ppdist.inference.targets.gaussian import Target
from ppdist.inference.targets.marginal import NOT_COMPUTABLE, Marginal, Slice
from ppdist.io.stores.maps.map_store import finished_tiles
from ppdist.io.stores.posterior_layout import last_checkpoint, part_stores
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.stores.store import Store
from ppdist.jobs.costs.timing_probe import rehearse
from ppdist.jobs.fitting.design import is_cheap, typical_points
from ppdist.jobs.fitting.shards import shard_rows, sums_over_plots
from ppdist.jobs.fitting.targets import AnyTarget, marginal_of, target_of
from ppdist.jobs.mapping.plan import MapPlan
from ppdist.jobs.mapping.tiles import predict_tile
from ppdist.jobs.run import JobPlan
from ppdist.prediction.checks.plausibility import Plausibility
from ppdist.prediction.draws import Draws
from ppdist.prediction.interpolation.over_space import LARGEST
from ppdist.prediction.sampling import Sampling
from ppdist.prediction.timed import predictor_of
from ppdist.prepare.plots.preparation import Prepared

_SEARCHING = 40 * len(STARTS)  # evaluations, for the modes
_WAVE = 6  # points that a design evaluates side by side for each block, on average
_CHECKING = 64  # evaluations, for Laplace's error
_PATH = 6  # evaluations in a Hamiltonian move: from 1 for a normal posterior to about 20 for a bent one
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
    stages, samples, prepared = [], [], plan.fit.prepared
    heap.keep_freed_memory()
    with blas.one_thread():
        stores = part_stores(plan.fit.store, len(prepared.parts))
        for model, plots, store in zip(prepared.model.parts, prepared.parts, stores, strict=True):
            target = target_of(model, plots)
            if model.variation.needs_mcmc:
                stage, drawn = _rehearsed(plan, store, target)
                return stage, None if plan.map is None else _map(plan, plan.map, partial(Draws.of, model, drawn))
            marginal = marginal_of(_fewer_plots(target))
            if not (first := marginal(position := marginal.start(*STARTS[0]), None)).centre.size:
                raise InputError(NOT_COMPUTABLE)
            request = [(position + 0.2, first.centre)]
            seconds = min(_timed(partial(read, marginal, request))[0] for _ in range(2))
            stages.append(_fit(plan, store, target, marginal, seconds * target.operations / marginal.operations))
            samples.append((marginal, position, first))
        left, seconds = sum(stage.left for stage in stages), sum(stage.core_seconds for stage in stages)
        fit = Stage(left, seconds, stages[0].most_cores, max(stage.working_bytes for stage in stages))
        return fit, None if plan.map is None else _map(plan, plan.map, partial(_stand_in, prepared, samples))


def _rehearsed(plan: JobPlan, store: Store, target: AnyTarget) -> tuple[Stage, dict[str, Array]]:
    """For a sampler of its own kind. Also returns draws like the posterior's."""
    fit, rehearsal = plan.fit, rehearse(target)
    drawn = 0
    if fit.store.inspect(fit.claim(plan.replacing)) is not None:
        drawn = sum(min(last_checkpoint(store, number), fit.draws) for number in range(fit.chains))
    steps = fit.chains * fit.draws - drawn + (0 if drawn else fit.chains * rehearsal.warm_up)
    left, knots, plots = steps * rehearsal.evaluations, target.model.knots.shape[1], target.plots.sites.shape[1]
    segment = SEGMENT * sum(values[0].nbytes for values in rehearsal.draws.values())
    memory = 3 * segment + rehearsal.copies * 8 * knots * plots
    return Stage(left, left * rehearsal.seconds, fit.chains, memory), rehearsal.draws


def _fewer_plots(target: AnyTarget) -> AnyTarget:
    if not sums_over_plots(target):
        return target
    plots, rows = target.plots, np.random.default_rng(0).permutation(target.plots.sites.shape[1])[:_TIMED_PLOTS]
    return Target(target.model, replace(plots, sites=plots.sites.take(rows, 1), columns=plots.columns.take(rows, 1)))


def _timed(action: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = action()
    return time.perf_counter() - began, result


def _fit(plan: JobPlan, store: Store, target: AnyTarget, marginal: Marginal, seconds: float) -> Stage:
    fit, knots, lone = plan.fit, target.model.knots.shape[1], isinstance(target, Target)
    size, anchors = len(marginal.start(*STARTS[0])), anchor_count(marginal, cheap=is_cheap(marginal))
    blocks = size if marginal.blocks is None else len(marginal.blocks) * (size > 0)
    left, most_cores = (typical_points(marginal) + anchors + _CHECKING if blocks else 2), _WAVE * blocks
    tries = metropolis.tries_for_blocks(max(blocks + lone, 1))
    adapting = _SEARCHING + adaptation.typical_evaluations(size)
    tuning = adapting - left if lone and blocks <= 1 else 0
    if marginal.blocks is None:
        few = size <= adaptation.MOST_PARAMETERS
        tries = adaptation.tries_for_parameters(size) if few else _PATH
        tuning = adapting if few else _PATH * split_hamiltonian.PILOTS * sum(split_hamiltonian.ROUNDS)
    if fit.method == "mcmc":
        burn_in = CollapsedSampler.burn_in if target.model.family.is_conjugate else LatentSampler.burn_in
        left, most_cores = left + tuning + fit.chains * (burn_in + fit.draws) * tries, fit.chains
    if target.model.variation.adaptive and isinstance(target, Target):  # its knots settle first
        rehearsal = rehearse(target)
        left += round(
            split_hamiltonian.PILOTS * rehearsal.warm_up * rehearsal.evaluations * rehearsal.seconds / seconds
        )
    if fit.store.inspect(fit.claim(plan.replacing)) is not None:
        drawn = [min(last_checkpoint(store, number), fit.draws) for number in range(fit.chains)]
        if any(drawn):
            undrawn = fit.chains * fit.draws - sum(drawn)
            left = undrawn * tries if fit.method == "mcmc" else min(left, anchors, undrawn)
    memory = 3 * (target.plots.sites.nbytes + target.plots.columns.nbytes) + 8 * knots * (10 * knots + 500)
    if not lone:  # a chain holds the bases of its position and of a candidate, and a gradient needs two more
        unknowns, copies = target.model.unknowns, 4 if marginal.blocks is None else 2
        memory += 8 * unknowns * (copies * target.plots.sites.shape[1] + 8 * unknowns)
    if (process := target.model.process).is_local:  # the bases, and the network with a covariance at each of its pairs
        size = (process.neighbours or 0) * (outcomes := len(target.model.designs))
        memory += outcomes * target.plots.sites.shape[1] * (8 * target.model.unknowns + 2 * size**2 + 100 * size)
    return Stage(left, left * seconds, most_cores * max(len(shard_rows(target)), 1), memory)


def _map(job: JobPlan, plan: MapPlan, stand_in: Callable[[], Draws]) -> Stage:
    model, done = job.fit.prepared.model, set[int]()
    if not job.map_done and plan.store.inspect(plan.claim(job.posterior, job.replacing)) is not None:
        done = set(finished_tiles(plan.store))
    left = [] if job.map_done else [number for number in plan.wanted if number not in done]
    (height, width), knots = plan.tiling.chunks, model.knots.shape[1]
    memory = height * width * (24 * len(plan.stack.bands) + 14 * len(plan.layout.bands))
    memory += LARGEST * width * 32 * sum(len(design.coefficients) for design in model.designs)
    memory += (
        8 * len(model.loading.layers) * knots * (20 * knots + 20 * plan.draws) + (200 if plan.exact else 50) * 2**20
    )
    if not left:
        return Stage(0, 0.0, 0, memory)
    draws = StoredFit.open(job.fit.store).draws if job.fit_done else stand_in()
    predictor = predictor_of(plan.request.slices[0], draws.thin(plan.draws), seed=plan.seed, exact=plan.exact)
    numbers = np.random.default_rng(0).choice(left, min(_TIMED_TILES, len(left)), replace=False).tolist()
    _time_tile(plan, predictor, numbers[0])  # loads the compiled code
    seconds = np.mean([_time_tile(plan, predictor, number) for number in numbers]) * len(plan.request.slices)
    return Stage(len(left), len(left) * (float(seconds) + _TILE_OVERHEAD), len(left), memory)


def _time_tile(plan: MapPlan, predictor: Sampling, number: int) -> float:
    """The whole tile is read, and one square of it is predicted."""
    window = plan.source_window(number)
    reading, tile = _timed(lambda: plan.stack.at(0).crop(window).read(window))
    if tile is None:
        return reading
    valid = np.isfinite(next(iter(tile.data_vars.values())).to_numpy())
    side, middle = LARGEST // 2 if plan.exact else LARGEST, np.argwhere(valid)[valid.sum() // 2]
    starts = [max(at - (part.start + at) % side, 0) for part, at in zip(window, middle, strict=True)]
    square = tile.isel({dim: slice(start, start + side) for dim, start in zip(tile.sizes, starts, strict=True)})
    rows, columns = (slice(part.start + start, None) for part, start in zip(window, starts, strict=True))
    seconds, (_, counts) = _timed(
        lambda: predict_tile(
            plan.request.slices[0], predictor, square, (rows, columns), plan.stack.grid, Plausibility()
        )
    )
    return reading + seconds * int(valid.sum()) / (counts.mapped_pixels + counts.undefined_pixels)


def _stand_in(prepared: Prepared, samples: list[tuple[Marginal, Array, Slice]]) -> Draws:
    """Draws like the posterior's, for timing: each part's effects from one position, and parameters spread about it."""
    rng, parts = np.random.default_rng(0), []
    for marginal, position, found in samples:
        draw, offsets = found.drawer(), 0.25 * rng.standard_normal((100, len(position)))
        parts.append([marginal.report(position + offset, draw(rng)) for offset in offsets])
    stored = {name: np.hstack([[np.ravel(each[name]) for each in part] for part in parts]) for name in parts[0][0]}
    return Draws.of(prepared.model, stored, prepared.kept)
