"""The cost of a map, from timing a few of its tiles."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ppdist.io.stores.maps.map_store import finished_tiles
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.jobs.costs.stage import Stage, timed
from ppdist.jobs.mapping.plan import MapPlan
from ppdist.jobs.mapping.tiles import predict_tile
from ppdist.jobs.run import JobPlan
from ppdist.model.frozen import FrozenModel
from ppdist.prediction.base import BasePredictor
from ppdist.prediction.checks.plausibility import Plausibility
from ppdist.prediction.choice import predictor_of
from ppdist.prediction.draws import Draws
from ppdist.prediction.kriging.projector import KEPT_BYTES
from ppdist.prepare.pixels.sites import block_side

_TIMED_TILES = 12  # a round number that keeps a dry run short
# A small square has more overhead for each pixel, so the next of these sides is timed unless it took so many seconds.
_TIMED_SIDES = (64, 128, 512)
_LONG_ENOUGH = 0.1
_TILE_OVERHEAD = 0.03  # rough seconds, to write a tile and its record


def map_cost(job: JobPlan, plan: MapPlan, stand_in: Callable[[], Draws]) -> Stage:
    """Estimate what is left of a map. `stand_in` makes draws to time it with, if the fit is not done."""
    memory = _working_bytes(job.fit.prepared.model, plan)
    left = _tiles_left(job, plan)
    if not left:
        return Stage(0, 0.0, 0, memory)
    draws = StoredFit.open(job.fit.store).draws if job.fit_done else stand_in()
    predictor = predictor_of(plan.request.slices[0], draws, plan.draws, seed=plan.seed, exact=plan.exact)
    numbers = np.random.default_rng(0).choice(left, min(_TIMED_TILES, len(left)), replace=False).tolist()
    _tile_seconds(plan, predictor, numbers[0])  # loads the compiled code
    seconds = np.mean([_tile_seconds(plan, predictor, number) for number in numbers]) * len(plan.request.slices)
    return Stage(len(left), len(left) * (float(seconds) + _TILE_OVERHEAD), len(left), memory)


def _tiles_left(job: JobPlan, plan: MapPlan) -> list[int]:
    if job.map_done:
        return []
    has_begun = plan.store.inspect(plan.claim(job.posterior, job.replacing)) is not None
    finished = set(finished_tiles(plan.store)) if has_begun else set()
    return [number for number in plan.wanted if number not in finished]


def _working_bytes(model: FrozenModel, plan: MapPlan) -> int:
    """The rough memory of a task. The factors allow for the copies that it makes of each array."""
    height, width = plan.tiling.chunks
    knots = model.knots.shape[1]
    bands = height * width * (24 * len(plan.stack.bands) + 14 * len(plan.layout.bands))
    block = min(block_side(plan.request) ** 2, height * width)
    designs = 24 * block * sum(len(design.coefficients) for design in model.designs)
    kriging = KEPT_BYTES + 8 * len(model.loading.processes) * knots * (20 * knots + 20 * plan.draws)
    buffers = (200 if plan.exact else 50) * 2**20
    return bands + designs + kriging + buffers


def _tile_seconds(plan: MapPlan, predictor: BasePredictor, number: int) -> float:
    """Read a whole tile, predict ever larger squares of it until one takes a while, and scale that time up."""
    window = plan.source_window(number)
    reading, tile = timed(lambda: plan.stack.at(0).crop(window).read(window))
    if tile is None:
        return reading
    valid = np.isfinite(next(iter(tile.data_vars.values())).to_numpy())
    middle = np.argwhere(valid)[valid.sum() // 2]
    for side in _TIMED_SIDES:
        starts = [max(at - (part.start + at) % side, 0) for part, at in zip(window, middle, strict=True)]
        square = tile.isel({dim: slice(start, start + side) for dim, start in zip(tile.sizes, starts, strict=True)})
        rows, columns = (slice(part.start + start, None) for part, start in zip(window, starts, strict=True))
        arguments = (
            plan.request.slices[0],
            predictor,
            square,
            (rows, columns),
            plan.stack.grid,
            Plausibility(),
            set[str](),
        )
        seconds, (_, counts) = timed(partial(predict_tile, *arguments))
        if seconds > _LONG_ENOUGH:
            break
    return reading + seconds * int(valid.sum()) / (counts.mapped_pixels + counts.undefined_pixels)
