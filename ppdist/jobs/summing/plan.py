"""What totals will cover, opened and checked before any tile is summed. It needs the model, but not its draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from ppdist import defaults
from ppdist.core.jit import Array
from ppdist.errors import InputError, distance, flag, require_choice, whole_number
from ppdist.io import provenance
from ppdist.io.missing.sentinels import Screen
from ppdist.io.rasters.versions import RasterVersions
from ppdist.io.tables.times import chosen_times
from ppdist.io.vectors.polygons import Polygons
from ppdist.io.zones import masks
from ppdist.io.zones.coded import CodedZones
from ppdist.io.zones.shares import PolygonZones, Zones, polygon_zones
from ppdist.jobs.summing.cells import CellsPlan, plan_cells
from ppdist.jobs.summing.findings import Findings, Sums
from ppdist.jobs.summing.tabulation import UNITS, Tabulation
from ppdist.model.frozen import FrozenModel
from ppdist.options import functions
from ppdist.prediction.outputs.extras import Extras
from ppdist.prediction.request import PredictionRequest
from ppdist.prepare.pixels.area import Area, declared_nodata, plan_area, within
from ppdist.prepare.sites import SiteReader

TILE = 512  # pixels are sampled within each tile, so its side is fixed, and no option can change a result through it
_VALUE_LIMIT = 100_000_000  # zones × times × labels × draws, which is 800 MB on the client


@dataclass(frozen=True)
class TotalsPlan(Tabulation):
    area: Area
    zones: Zones

    @property
    def _is_whole_map(self) -> bool:
        return isinstance(self.zones, CodedZones) and self.zones.band is None

    def named_zones(self, by_slice: list[Findings]) -> tuple[Sequence[int], pd.DataFrame]:
        """A raster's zones are the codes that the tiles met."""
        if self.names is not None:
            return super().named_zones(by_slice)
        keys = sorted({key for findings in by_slice for key in findings.sums})
        return keys, pd.DataFrame({"zone": ["all"] if self._is_whole_map else keys})

    def zone_sizes(self, sums: list[Sums]) -> Array:
        """Polygons may reach beyond the map. Their shapes are in pixels."""
        if isinstance(self.zones, PolygonZones):
            return np.repeat(shapely.area(self.zones.shapes), len(self.request.slices))
        return super().zone_sizes(sums)

    @property
    def expects_gaps(self) -> bool:
        return self._is_whole_map or self.area.stack.mask is not None

    @property
    def summed_inputs(self) -> dict[str, Any]:
        return {
            "rasters": self.area.stack.fingerprint(),
            "zones": self.zones.fingerprint(),
            "bounds": [[part.start, part.stop] for part in self.area.window],
            "tile size": list(self.area.tiling.chunks),
        }


def plan_totals(
    model: FrozenModel,
    rasters: Any = None,
    *,
    zones: Any = None,
    cells: Any = None,
    area: str | float | None = None,
    coords: Sequence[str] | None = None,
    by: str | None = None,
    per: str | float = "ha",
    design: bool = False,
    applicability: bool = True,
    times: Any = None,
    change: Any = None,
    quantity: str | None = None,
    derived: Mapping[str, str] | None = None,
    quantiles: Any = None,
    exceed: Any = None,
    keep_draws: int = 0,
    draws: int = defaults.MAP_DRAWS,
    tile: int = defaults.TILE,
    seed: int = defaults.SEED,
    **area_options: Any,
) -> TotalsPlan | CellsPlan:
    """Check the arguments of `predict_totals`, and open its rasters and zones. `area_options` go to `plan_area`."""
    draws = whole_number("draws", draws, 2, defaults.MOST_DRAWS)
    seed = whole_number("seed", seed, 0)
    whole_number("tile", tile, 1)
    request = PredictionRequest.of(model, quantity, derived, Extras.chosen(draws, quantiles, exceed, keep_draws))
    if request.predictand.refusal_of_total is not None:
        raise InputError(request.predictand.refusal_of_total)
    request = request.at(*chosen_times(model.clock, times, change))
    request = replace(request, quantity=model.family.summed_quantity(quantity, has_derived=bool(request.derived)))
    unit = _square_metres(per)
    if flag("design", design):
        _check_design(request)
    given = area_options | {
        "rasters": rasters,
        "zones": zones,
        "cells": cells,
        "area": area,
        "coords": coords,
        "by": by,
    }
    given |= {"per": per, "design": design, "applicability": applicability, "times": times, "change": change}
    given |= {"quantity": quantity, "derived": derived, "quantiles": quantiles, "exceed": exceed}
    given |= {"keep_draws": keep_draws, "draws": draws, "seed": seed}
    settings: dict[str, Any] = {"unit": unit, "draws": draws, "seed": seed, "design": bool(design)}
    settings["applicability"] = flag("applicability", applicability) and _reads_all_covariates(request)
    settings["arguments"] = provenance.recorded(functions.TOTALS, given)
    if cells is not None:
        crs, nodata = (area_options.pop(name, None) for name in ("crs", "nodata"))
        if of_pixels := [name for name, value in (area_options | {"zones": zones}).items() if value is not None]:
            raise InputError(f"`{of_pixels[0]}=` is for pixels, and does not go with `cells=`. Group cells with `by=`.")
        reader = SiteReader.of(model, cells, "cells", rasters, coords, crs, nodata)
        plan = plan_cells(request, reader, area, by, has_times=times is not None, **settings)
        refuse_too_many(len(plan.named_zones([])[0]), plan.request, draws)
        return plan
    if area is not None or coords is not None:
        raise InputError("`area=` and `coords=` describe a table of `cells=`. A raster's pixels need neither.")
    return _plan_pixels(request, rasters, zones, by, area_options, **settings)


def _check_design(request: PredictionRequest) -> None:
    family = request.model.family
    measured = family.summed_quantity(None, has_derived=bool(request.derived)), family.expectation_of_one.name
    if request.quantity not in measured:
        raise InputError(
            f"`design=True` estimates what the plots measured, not {request.quantity!r}. Leave `quantity=` out."
        )


def _reads_all_covariates(request: PredictionRequest) -> bool:
    designs = [design for part in request.model.submodels.values() for design in part.designs]
    names = {name for design in designs for name in design.formula.covariates}
    return bool(names) and names <= set(request.covariates)


def _plan_pixels(
    request: PredictionRequest, rasters: Any, zones: Any, by: str | None, area_options: dict[str, Any], **settings: Any
) -> TotalsPlan:
    polygons = None if zones is None else Polygons.of(zones, "The zones")
    if by is not None and polygons is None:
        raise InputError("`by=` names a column of the zones' polygons. A raster's zones go by its codes.")
    request, area = plan_area(request, rasters, around=polygons, tile=TILE, **area_options)
    if polygons is None:
        area, coded = _with_coded_zones(area, request, zones, area_options.get("nodata"))
        return TotalsPlan(request=request, names=None, area=area, zones=coded, **settings)
    placed, names = polygon_zones(polygons, by, area.stack.grid)
    refuse_too_many(len(names), request, settings["draws"])
    envelopes = shapely.union_all(shapely.GeometryCollection(list(shapely.envelope(placed.shapes))))
    area = within(area, masks.PolygonBand(envelopes, polygons.label, area.stack.grid))
    return TotalsPlan(request=request, names=names, area=area, zones=placed, **settings)


def _square_metres(per: str | float) -> float:
    if not isinstance(per, str):
        return distance("per, if not a unit's name,", per)
    require_choice("unit of area", per, UNITS)
    return UNITS[per]


def _with_coded_zones(area: Area, request: PredictionRequest, raster: Any, nodata: Any) -> tuple[Area, CodedZones]:
    """The zones of a raster of codes, whose files the area then watches too. Without one, the map is one zone."""
    if raster is None:
        return area, CodedZones(None)
    screen = Screen.of("zones", declared_nodata(request, nodata)).declared_only()
    band = masks.single_band_on_grid(raster, "A raster of zones", area.stack.grid, screen)
    versions = RasterVersions(area.versions.versions | RasterVersions.of([band]).versions)
    return replace(area, versions=versions), CodedZones(band)


def refuse_too_many(zones: int, request: PredictionRequest, draws: int) -> None:
    """Refuse so many zones that their draws would not fit in memory."""
    rows_per_zone = request.description.size * len(request.slices)
    if zones * rows_per_zone * draws > _VALUE_LIMIT:
        raise InputError(
            f"There are {zones:,} zones or more, and with {draws:,} draws the limit is "
            f"{_VALUE_LIMIT // rows_per_zone // draws:,}. Use fewer zones or draws."
        )
