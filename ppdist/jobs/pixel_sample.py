"""An even sample of the pixels that can be mapped in some zones, with the area that each stands for."""

from dataclasses import dataclass

import numpy as np
import shapely
from distributed import Client
from scipy.stats import qmc

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.io.zones.shares import PolygonZones
from ppdist.jobs.point_values import read_at
from ppdist.jobs.summing.plan import TotalsPlan
from ppdist.prediction.sites import Points
from ppdist.prepare.pixels.sites import PixelReader

# These are round numbers.
_TRIED = 100_000  # points in the zones' boxes, of which enough are left if a few percent are on mapped pixels
_FEWEST_PER_ZONE = 16
_MOST_ZONES = 200


@dataclass(frozen=True)
class PixelSample:
    """Each array has an entry for each sampled pixel. The two halves are each a sample of every zone."""

    pixels: Array  # (2, n): rows and columns on the grid
    keys: Array  # of their zones
    areas: Array
    is_second_half: Array
    data: dict[str, Array]

    @classmethod
    def of(cls, plan: TotalsPlan, size: int, client: Client, rng: np.random.Generator) -> "PixelSample":
        """About `size` pixels, which the zones share by their areas."""
        stack = plan.area.stack.at(0)
        positions, pixels_each, drawn_for = _tried_points(plan, rng)
        found = read_at(client, plan.area, stack, plan.zones, positions)
        found = found.take((drawn_for[found.points] < 0) | (drawn_for[found.points] == found.keys))
        rows, columns = found.pixels
        (data,) = PixelReader(plan.request, stack.grid, stack.words).data(rows, columns, found.values)
        nowhere = Points.numbered(np.zeros((plan.request.model.space.axes, len(rows))))
        usable = np.flatnonzero(plan.request.sites_at(nowhere, data).defined)
        areas = pixels_each[found.points] * stack.grid.areas(rows, columns)

        zones = np.unique(found.keys[usable])
        _refuse_too_many(len(zones))
        kept = []
        for members in (usable[found.keys[usable] == key] for key in zones):
            count = min(max(round(size * areas[members].sum() / areas[usable].sum()), _FEWEST_PER_ZONE), len(members))
            for half, own in enumerate(np.array_split(members[:count], 2) if count > 1 else ()):
                kept += [(member, half, areas[member] * areas[members].sum() / areas[own].sum()) for member in own]
        if not kept:
            raise InputError("Next to no pixel of the zones can be mapped. Check their CRS, and the rasters' nodata.")
        chosen, halves, stood_for = map(np.array, zip(*sorted(kept, key=lambda entry: entry[1]), strict=True))
        own_data = {name: values[chosen] for name, values in data.items()}
        return cls(found.pixels[:, chosen], found.keys[chosen], stood_for, halves == 1, own_data)


def _tried_points(plan: TotalsPlan, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Halton points as (2, n) rows and columns, the pixels that each stands for, and the zone that it is for or -1.

    Each polygon has points of its own, so that a small one is not missed.
    """
    (top, bottom), (left, right) = ((span.start, span.stop) for span in plan.area.window)
    boxes, keys = np.array([[left, top, right, bottom]], np.float64), np.array([-1])
    if isinstance(plan.zones, PolygonZones):
        _refuse_too_many(len(plan.zones.keys))
        boxes = np.nan_to_num(shapely.bounds(plan.zones.shapes)).clip([left, top] * 2, [right, bottom] * 2)
        keys = plan.zones.keys
    count = _TRIED // len(boxes)
    shares = qmc.Halton(2, rng=rng).random(count)
    sides = boxes[:, 2:] - boxes[:, :2]
    points = (boxes[:, None, :2] + sides[:, None] * shares).reshape(-1, 2)
    return points.T[::-1] - 0.5, np.repeat(sides.prod(axis=1) / count, count), np.repeat(keys, count)


def _refuse_too_many(zones: int) -> None:
    if zones > _MOST_ZONES:
        raise InputError(
            f"There are {zones:,} zones, and plots can be proposed for {_MOST_ZONES}. Join some with `by=`, or leave "
            "`zones=` out: plots that serve the map serve many small zones too."
        )
