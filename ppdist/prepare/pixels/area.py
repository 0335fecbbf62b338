"""The pixels of a map or a total: their grid, their covariates and their tiles, checked before any is computed."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from ppdist import defaults
from ppdist.axes.datums import warn_of_unknown_shift
from ppdist.axes.space import parse_crs
from ppdist.errors import InputError, whole_number
from ppdist.io.missing.nodata import combined, parse_nodata
from ppdist.io.missing.sentinels import Screen
from ppdist.io.rasters.grid import Grid, Tiling, Window, shifted
from ppdist.io.rasters.sources import bands_of
from ppdist.io.rasters.stack import RasterStack, grids_of
from ppdist.io.rasters.versions import RasterVersions
from ppdist.io.vectors.polygons import Polygons
from ppdist.io.zones import masks
from ppdist.io.zones.gridless import Constant
from ppdist.model.frozen import Nodata
from ppdist.prediction.request import PredictionRequest
from ppdist.prepare.pixels.grid import chosen_grid, refuse_far
from ppdist.prepare.pixels.layers import MapBands

# Round numbers, which bound the memory that a worker needs for one tile, and the client for its list of tiles.
_TILE_LIMIT = 4096  # pixels a side
_MOST_TILES = 5_000_000
_TESTED_TILES = 10_000  # that are tested against polygons at a time


@dataclass(frozen=True)
class Area:
    """The pixels to predict: the rasters on the map's grid, the part of that grid that is wanted, and its tiles."""

    stack: RasterStack
    window: Window  # the part of its grid that is covered
    tiling: Tiling  # of that part
    wanted: Sequence[int]  # the tiles that a polygon mask leaves
    versions: RasterVersions  # of the files that the stack reads
    constants: Sequence[str]  # the columns that were given one value for all pixels

    def source_window(self, number: int) -> Window:
        """Where the tile of this number is on the stack's grid."""
        return shifted(self.tiling[number], self.window)


def plan_area(
    request: PredictionRequest,
    rasters: Any,
    *,
    grid: Any = None,
    resolution: float | None = None,
    crs: Any = None,
    bounds: Sequence[float] | str | None = None,
    mask: Any = None,
    tile: int = defaults.TILE,
    nodata: Any = None,
    around: Polygons | None = None,
) -> tuple[PredictionRequest, Area]:
    """Open and check all that says which pixels to predict. Without rasters or bounds, it goes `around` polygons.

    The request is returned too, with the columns of groups that the rasters give.
    """
    model = request.model
    tile = whole_number("tile", tile, 1)
    declared = declared_nodata(request, nodata)
    map_bands = MapBands.of(request, rasters)
    outline = None if mask is None else Polygons.of(mask, "The mask")
    if grid is not None and (resolution is not None or crs is not None):
        raise InputError(
            "`grid=` names a raster whose grid the map takes, so it goes with neither `resolution=` nor `crs=`."
        )

    bands = map_bands.bands | ({} if grid is None else {"the grid": bands_of(grid)[0]})
    grids = grids_of(bands, model.space.crs)
    first = map_bands.first if grid is None else "the grid"
    chosen = chosen_grid(grids.get(first or ""), resolution, parse_crs(crs), bounds, around or outline, model)
    label = "The map" if first is None or (bounds is not None and resolution is not None) else bands[first].label
    model.space.require_convertible(chosen.crs, label)
    refuse_far(model, chosen, label)
    crs_by_use = {f"{label} and the plots": model.space.crs}
    crs_by_use |= {f"{band.label} and the map": grids[key].crs for key, band in bands.items()}
    crs_by_use |= {f"{polygons.label} and the map": polygons.crs for polygons in (outline, around) if polygons}
    _warn_of_datums(chosen, crs_by_use)

    stack = map_bands.stacked(grids, chosen, declared)
    if outline is not None:
        stack = replace(stack, mask=masks.PolygonBand.of(outline, chosen))
    elif mask is not None:
        stack = replace(
            stack, mask=masks.single_band_on_grid(mask, "A mask", chosen, Screen.of("mask", declared).for_masks())
        )
    given = [*map_bands.catalogue.bands, *bands.values(), *filter(None, [stack.mask])]
    stack = replace(stack, files=list(dict.fromkeys(file for layer in given for file in layer.files())))

    window = masks.window_of(chosen, bounds)
    tiling = _tiling(window, tile)
    constants = [name for name, source in map_bands.gridless.items() if isinstance(source, Constant)]
    area = Area(stack, window, tiling, range(len(tiling)), RasterVersions.of(stack.layers), constants)
    return map_bands.request, within(area, stack.mask) if isinstance(stack.mask, masks.PolygonBand) else area


def declared_nodata(request: PredictionRequest, nodata: Any) -> Nodata:
    """The values that mark gaps in a map's rasters: those that the fit was told of, and those in `nodata`."""
    model = request.model
    return combined(model.nodata, parse_nodata(nodata, [*model.columns, "mask", "zones"], model.locating_columns))


def _warn_of_datums(grid: Grid, others: dict[str, Any]) -> None:
    """Warn once for each CRS whose shift to the grid's datum is unknown. `others` has each by its use."""
    distinct = {crs.srs: (what, crs) for what, crs in reversed(others.items()) if crs is not None}
    for what, crs in distinct.values():
        warn_of_unknown_shift(grid.lattice(count=3), grid.crs, crs, what)


def within(area: Area, polygons: masks.PolygonBand) -> Area:
    """The area with only those of its tiles that the polygons touch."""
    touched: list[int] = []
    for start in range(0, len(area.wanted), _TESTED_TILES):
        batch = area.wanted[start : start + _TESTED_TILES]
        touched += itertools.compress(batch, polygons.touches([*map(area.source_window, batch)]))
    if not touched:
        raise InputError(f"{polygons.label} covers no part of the map. Check its CRS. The map has {polygons.grid}.")
    return replace(area, wanted=touched)


def _tiling(window: Window, tile: int) -> Tiling:
    tiling = Tiling(window[0].stop - window[0].start, window[1].stop - window[1].start, tile)
    if tiling.chunks[0] * tiling.chunks[1] > _TILE_LIMIT**2:
        raise InputError(f"A tile of {tile:,} pixels a side would not fit in memory. Use at most {_TILE_LIMIT}.")
    if len(tiling) > _MOST_TILES:
        raise InputError(
            f"The map would have {len(tiling):,} tiles, and the limit is {_MOST_TILES:,}. Use a larger `tile=`, or a "
            "coarser `resolution=`."
        )
    return tiling
