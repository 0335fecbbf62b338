"""The grid of a map: that of a raster, or a new one from a resolution, a CRS and bounds."""

import math
from typing import Any

import numpy as np
import pyproj

from ppdist.axes.space import Space, convert, same_crs
from ppdist.core.jit import Array
from ppdist.errors import InputError, distance
from ppdist.io.rasters.grid import Grid
from ppdist.io.vectors.polygons import Polygons
from ppdist.io.zones import masks
from ppdist.model.frozen import FrozenModel

_SIDE_LIMIT = 2**24


def chosen_grid(
    base: Grid | None, resolution: Any, crs: pyproj.CRS | None, bounds: Any, around: Polygons | None, model: FrozenModel
) -> Grid:
    """The `base` raster's grid, or a new one over the bounds, that raster, or the polygons that it goes `around`."""
    if crs is not None and model.space.crs is None and (base is None or base.crs is None):
        raise InputError("The plots were fitted with no CRS, so a map cannot be put in another. Fit with --crs.")
    crs = crs or (model.space.crs if base is None else base.crs)
    if base is not None and resolution is None and (crs is None or base.crs is None or same_crs(crs, base.crs)):
        return base if bounds is None else _turned(base, masks.parse_bounds(bounds, base.crs))
    if bounds is not None:
        box = masks.parse_bounds(bounds, crs)
    elif base is not None:
        box = _box_around(convert(base.lattice(), base.crs, crs), crs)
    elif around is not None:
        box = _box_around(around.outline(crs), crs)
    else:
        raise InputError("No raster was given. A map without one needs --bounds and --resolution, or a --grid.")
    if resolution is None and base is None:
        raise InputError("No raster was given. A map without one needs a --resolution, or a --grid.")
    if resolution is None and base is not None:
        middle = np.array([base.height // 2]), np.array([base.width // 2])
        resolution = float(f"{base.areas(*middle)[0] ** 0.5 / Space(crs).metres:.3g}")
    size = distance("resolution", resolution)
    if max(box[2] - box[0], box[3] - box[1]) / size > _SIDE_LIMIT:
        raise InputError(f"A resolution of {size:g} gives more than {_SIDE_LIMIT:,} pixels a side. Check its units.")
    if size > 2 * max(box[2] - box[0], box[3] - box[1]):
        unit = "units" if crs is None else f"units, {crs.axis_info[0].unit_name}s"
        raise InputError(f"A resolution of {size:g} is wider than the map. It and any bounds are in the map's {unit}.")
    if bounds is None and (base is None or base.crs is not crs):  # corners fall on multiples of the resolution
        box = math.floor(round(box[0] / size, 6)) * size, box[1], box[2], math.ceil(round(box[3] / size, 6)) * size
    if (space := Space(crs)).geographic:
        space.check(np.reshape(box, (2, 2)).T * 0.99, "The map")
    return Grid.over(box, size, crs)


def _turned(grid: Grid, box: tuple[float, float, float, float]) -> Grid:
    """A grid that goes all round the globe, with its seam moved out of the box."""
    if not (turn := Space(grid.crs).turn) or grid.width * abs(grid.transform.a) < turn - 1e-6:
        return grid
    middle = grid.locate(np.array([[box[0] + box[2]], [box[1] + box[3]]]) / 2, grid.crs)[1, 0] + 0.5
    if min(middle, grid.width - middle) + 0.5 > (box[2] - box[0]) / abs(grid.transform.a) / 2:
        return grid
    start = round(
        middle - grid.width / 2 + ((box[0] + box[2]) / 2 - grid.centres(0 * middle, middle - 0.5)[0]) / grid.transform.a
    )
    return grid.part((slice(0, grid.height), slice(start, start + grid.width)))


def _box_around(xy: Array, crs: pyproj.CRS | None) -> tuple[float, float, float, float]:
    east, north = xy[:, np.isfinite(xy).all(axis=0)]
    if not len(east):
        raise InputError("The rasters or polygons lie outside the map's CRS. Check both CRSs.")
    if (turn := Space(crs).turn) and np.ptp(east % turn) < np.ptp(east) - turn / 4:  # across the antimeridian
        east = east % turn
    return float(east.min()), float(north.min()), float(east.max()), float(north.max())


def refuse_far(model: FrozenModel, grid: Grid, label: str) -> None:
    """Refuse a grid so far from the plots that a wrong CRS or swapped coordinates are the likely cause."""
    centre = model.space.coordinates(np.array(model.extent.centre)[:, None])
    seen, swapped = (grid.locate(each, model.space.crs) for each in (centre, centre[::-1]))
    rows, columns = np.clip(seen, 0, [[grid.height - 1], [grid.width - 1]])
    nearest = model.space.embed(convert(grid.centres(rows, columns), grid.crs, model.space.crs))
    if model.extent.is_far(nearest).all() and not grid.holds(seen).any():
        gap = float(model.extent.gap(nearest)[0])
        advice = "Check both CRSs, any bounds, and the order of the coordinates."
        if grid.holds(swapped).any():
            advice = "The plots' coordinates seem swapped: fit again with the east one first in --coords."
        raise InputError(
            f"{label} is far from the plots ({f'{gap:,.0f} map units' if np.isfinite(gap) else 'outside the CRS'}). "
            f"They are around ({centre[0, 0]:.8g}, {centre[1, 0]:.8g}), and it has {grid}. {advice}"
        )
