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

_SIDE_LIMIT = 2**24  # pixels: a round number, which is 2.4 m pixels around the equator

_Box = tuple[float, float, float, float]  # left, bottom, right and top


def chosen_grid(
    base: Grid | None, resolution: Any, crs: pyproj.CRS | None, bounds: Any, around: Polygons | None, model: FrozenModel
) -> Grid:
    """The `base` raster's grid, or a new one over the bounds, that raster, or the polygons that it goes `around`."""
    if crs is not None and model.space.crs is None and (base is None or base.crs is None):
        raise InputError("The plots were fitted with no CRS, so a map cannot be put in another. Fit with `crs=`.")
    crs = crs or (model.space.crs if base is None else base.crs)
    if base is not None and resolution is None and (crs is None or base.crs is None or same_crs(crs, base.crs)):
        return base if bounds is None else _with_seam_outside(base, masks.parse_bounds(bounds, base.crs))
    box = _chosen_box(base, crs, bounds, around)
    size = _pixel_size(base, crs, resolution, box)
    if bounds is None and (base is None or base.crs is not crs):  # corners fall on multiples of the resolution
        left, bottom, right, top = box
        box = math.floor(round(left / size, 6)) * size, bottom, right, math.ceil(round(top / size, 6)) * size
    space = Space(crs)
    if space.geographic:
        space.check(np.reshape(box, (2, 2)).T * 0.99, "The map")  # an edge may lie a little beyond a pole
    return Grid.over(box, size, crs)


def _chosen_box(base: Grid | None, crs: pyproj.CRS | None, bounds: Any, around: Polygons | None) -> _Box:
    if bounds is not None:
        return masks.parse_bounds(bounds, crs)
    if base is not None:
        return _box_around(convert(base.lattice(), base.crs, crs), crs)
    if around is not None:
        return _box_around(around.outline(crs), crs)
    raise InputError("No raster was given. A map without one needs `bounds=` and `resolution=`, or `grid=`.")


def _pixel_size(base: Grid | None, crs: pyproj.CRS | None, resolution: Any, box: _Box) -> float:
    """Check the resolution. By default it keeps the area of the `base` grid's middle pixel, to three digits."""
    if resolution is None:
        if base is None:
            raise InputError("No raster was given. A map without one needs `resolution=` or `grid=`.")
        area = base.areas(np.array([base.height // 2]), np.array([base.width // 2]))[0]
        resolution = float(f"{area**0.5 / Space(crs).metres:.3g}")
    size = distance("resolution", resolution)
    left, bottom, right, top = box
    longer_side = max(right - left, top - bottom)
    if longer_side / size > _SIDE_LIMIT:
        raise InputError(f"A resolution of {size:g} gives more than {_SIDE_LIMIT:,} pixels a side. Check its units.")
    if size > 2 * longer_side:
        unit = "units" if crs is None else f"units, {crs.axis_info[0].unit_name}s"
        raise InputError(f"A resolution of {size:g} is wider than the map. It and any bounds are in the map's {unit}.")
    return size


def _with_seam_outside(grid: Grid, box: _Box) -> Grid:
    """If a grid goes all round the globe and its seam cuts the box, turn it so that the box is in its middle."""
    turn = Space(grid.crs).turn
    pixel_width = abs(grid.transform.a)
    if not turn or grid.width * pixel_width < turn - 1e-6:
        return grid
    left, bottom, right, top = box
    centre = np.array([[left + right], [bottom + top]]) / 2
    column = grid.locate(centre, grid.crs)[1, 0] + 0.5  # of the box's centre, counted from the grid's edge
    if min(column, grid.width - column) + 0.5 > (right - left) / pixel_width / 2:
        return grid
    # The bounds may give their longitudes whole turns away from the grid's own.
    shift = (centre[0, 0] - grid.centres(0 * column, column - 0.5)[0]) / grid.transform.a
    start = round(column - grid.width / 2 + shift)
    return grid.part((slice(0, grid.height), slice(start, start + grid.width)))


def _box_around(xy: Array, crs: pyproj.CRS | None) -> _Box:
    east, north = xy[:, np.isfinite(xy).all(axis=0)]
    if not len(east):
        raise InputError("The rasters or polygons lie outside the map's CRS. Check both CRSs.")
    turn = Space(crs).turn
    if turn and np.ptp(east % turn) < np.ptp(east) - turn / 4:  # across the antimeridian
        east = east % turn
    return float(east.min()), float(north.min()), float(east.max()), float(north.max())


def refuse_far(model: FrozenModel, grid: Grid, label: str) -> None:
    """Refuse a grid so far from the plots that a wrong CRS or swapped coordinates are the likely cause."""
    centre = model.space.coordinates(np.array(model.extent.centre)[:, None])
    pixel = grid.locate(centre, model.space.crs)
    rows, columns = np.clip(pixel, 0, [[grid.height - 1], [grid.width - 1]])
    nearest = model.space.embed(convert(grid.centres(rows, columns), grid.crs, model.space.crs))
    if model.extent.is_far(nearest).all() and not grid.holds(pixel).any():
        gap = float(model.extent.gap(nearest)[0])
        how_far = f"{gap:,.0f} map units" if np.isfinite(gap) else "outside the CRS"
        advice = "Check both CRSs, any bounds, and the order of the coordinates."
        if grid.holds(grid.locate(centre[::-1], model.space.crs)).any():
            advice = "The plots' coordinates seem swapped: fit again with the east one first in `coords=`."
        raise InputError(
            f"{label} is far from the plots ({how_far}). "
            f"They are around ({centre[0, 0]:.8g}, {centre[1, 0]:.8g}), and it has {grid}. {advice}"
        )
