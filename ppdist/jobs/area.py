"""The pixels of a map or a total: their grid, their covariates and their tiles, checked before any is computed."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyproj

from ppdist import defaults
from ppdist.core.jit import Array
from ppdist.errors import InputError, distance, listing, whole_number
from ppdist.io import masks
from ppdist.io.bands import Band, Catalogue, bands_of
from ppdist.io.grid import Grid, Tiling, Window, shifted
from ppdist.io.polygons import Polygons
from ppdist.io.rasters import BEFORE, VALID, RasterStack, grids_of
from ppdist.io.series import Series
from ppdist.jobs.progress import log
from ppdist.model.frozen import FrozenModel
from ppdist.model.levels import level_number
from ppdist.model.space import Space, convert, parse_crs, same_crs
from ppdist.model.subject import Subject

_TILE_LIMIT, _MOST_TILES, _SIDE_LIMIT = 4096, 5_000_000, 2**24


@dataclass(frozen=True)
class Area:
    stack: RasterStack
    window: Window  # the part of its grid that is covered
    tiling: Tiling  # of that part
    wanted: Sequence[int]  # the tiles that a polygon mask leaves

    def source_window(self, number: int) -> Window:
        return shifted(self.tiling[number], self.window)


def plan_area(
    subject: Subject,
    rasters: Any,
    *,
    grid: Any = None,
    resolution: float | None = None,
    crs: Any = None,
    bounds: Sequence[float] | str | None = None,
    mask: Any = None,
    tile: int = defaults.TILE,
    around: Polygons | None = None,
) -> Area:
    """Without rasters or bounds, it goes `around` these polygons, or those of the mask."""
    model, tile, catalogue = subject.model, whole_number("tile", tile, 1), Catalogue.of(rasters)
    bands, timed = _covariate_bands(subject, catalogue)
    outline = None if mask is None else Polygons.of(mask, "The mask")
    if grid is not None and (resolution is not None or crs is not None):
        raise InputError("grid names a raster whose grid the map takes, so it goes with neither resolution nor crs.")
    like = None if grid is None else bands_of(grid)[0]
    grids = grids_of(bands | ({} if like is None else {"the grid": like}), model.space.crs)
    order = [*map(id, catalogue.bands)]
    first = min(bands, key=lambda name: order.index(id(bands[name])), default=None) if like is None else "the grid"
    chosen = _chosen_grid(grids.get(first or ""), resolution, parse_crs(crs), bounds, around or outline, model)
    label = (
        "The map" if first is None or (bounds is not None and resolution is not None) else (like or bands[first]).label
    )
    model.space.require_convertible(chosen.crs, label)
    _refuse_far(model, chosen, label)
    coded = subject.coded_columns | {VALID}
    coded |= {key for each in timed for name, key in each.items() if {name} & {*coded, *map(BEFORE.format, coded)}}
    stack = RasterStack.of(bands, grids, chosen, coded, timed)
    kept = {id(band) for each in (stack.bands, *stack.timed) for band in each.values()}
    if warped := [band.label for band in bands.values() if id(band) not in kept]:
        log.info("%s resampled to %s.", listing(warped), chosen)
    files = [file for band in (*catalogue.bands, *filter(None, [like])) for file in band.files()]
    if outline is not None:
        stack = replace(stack, mask=masks.PolygonBand.of(outline, chosen))
    elif mask is not None:
        stack = replace(stack, mask=masks.lone_band(mask, "A mask", chosen))
    stack = replace(stack, files=[*files, *(stack.mask.files() if stack.mask else ())])
    window = masks.window_of(chosen, bounds)
    area = Area(stack, window, tiling := _tiling(window, tile), range(len(tiling)))
    return within(area, stack.mask) if isinstance(stack.mask, masks.PolygonBand) else area


def within(area: Area, polygons: masks.PolygonBand) -> Area:
    """With only the tiles that they touch."""
    numbers, touched = iter(area.wanted), list[int]()
    while batch := list(itertools.islice(numbers, 10_000)):
        touched += itertools.compress(batch, polygons.touches([*map(area.source_window, batch)]))
    if not touched:
        raise InputError(f"{polygons.label} covers no part of the map. Check its CRS. The map has {polygons.grid}.")
    return replace(area, wanted=touched)


def _covariate_bands(subject: Subject, catalogue: Catalogue) -> tuple[dict[str, Band], list[dict[str, str]]]:
    """With no covariate, the first band gives the valid pixels. Coordinates come from one only if it is named so.

    Also returns, for each slice, the keys of the bands that change with time.
    """
    for name, levels in subject.label_columns.items():
        if all(level_number(level) is None for level in levels):
            raise InputError(
                f"The category {name!r} was fitted with the labels {listing(levels, most=4)}, but a raster holds "
                f"numbers. Fit again with the raster's codes, as --raster gives them"
                + (f", and with C({name})." if name in subject.covariates else ".")
            )
    model = subject.model
    bands = dict[str, Band]()
    used = list[Band]()
    timed = [dict[str, str]() for _ in subject.slices]
    for name in subject.columns:
        if name in model.own_columns and not (name in model.coords and catalogue.names(name)):
            continue
        if model.clock is None or (series := Series.find(catalogue, name)) is None:
            bands[name] = catalogue.require(name, None if name in subject.covariates else subject.purpose(name))
            continue
        numbers = series.numbers_for(model.clock, np.array(subject.times))
        keys, used = [f"{name} at {series.labels[number]}" for number in numbers], used + series.bands
        bands |= zip(keys, (series.bands[number] for number in numbers), strict=True)
        places = [(0, BEFORE.format(name)), (0, name)] if subject.change else [(k, name) for k in range(len(keys))]
        for (k, role), key in zip(places, keys, strict=True):
            timed[k][role] = key
    bands = bands or dict(zip([VALID], catalogue.bands, strict=False))
    catalogue.warn_of_unused([*bands.values(), *used])
    return bands, timed


def _chosen_grid(
    base: Grid | None, resolution: Any, crs: pyproj.CRS | None, bounds: Any, around: Polygons | None, model: FrozenModel
) -> Grid:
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


def _tiling(window: Window, tile: int) -> Tiling:
    tiling = Tiling(window[0].stop - window[0].start, window[1].stop - window[1].start, tile)
    if tiling.chunks[0] * tiling.chunks[1] > _TILE_LIMIT**2:
        raise InputError(f"A tile of {tile:,} pixels a side would not fit in memory. Use at most {_TILE_LIMIT}.")
    if len(tiling) > _MOST_TILES:
        raise InputError(
            f"The map would have {len(tiling):,} tiles, and the limit is {_MOST_TILES:,}. Use larger ones, or a "
            "coarser resolution."
        )
    return tiling


def _refuse_far(model: FrozenModel, grid: Grid, label: str) -> None:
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
