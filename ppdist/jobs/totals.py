"""Totals and means of zones, summed draw by draw across tiles."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import shapely
from distributed import Client

from ppdist import defaults
from ppdist.axes.space import convert
from ppdist.cluster import runner
from ppdist.cluster.clients import connect
from ppdist.cluster.preflight import check_cluster
from ppdist.errors import InputError, distance, require_choice, warn, whole_number
from ppdist.io.files.location import PathLike
from ppdist.io.missing.sentinels import Screen
from ppdist.io.posterior import Posterior, stored_fit
from ppdist.io.rasters.versions import RasterVersions
from ppdist.io.stores.posterior_layout import KIND
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.tables.times import chosen_times
from ppdist.io.vectors.polygons import Polygons
from ppdist.io.zones import masks
from ppdist.io.zones.coded import CodedZones
from ppdist.io.zones.shares import Zones, polygon_zones
from ppdist.jobs.mapping.aggregation_bias import warn_of_aggregation_bias
from ppdist.jobs.mapping.tiles import Recipe
from ppdist.jobs.self_checks import checked
from ppdist.jobs.summing.table import UNITS, fit_id_of, totals_table
from ppdist.jobs.summing.zone_sums import Findings, sum_tile
from ppdist.model.frozen import FrozenModel
from ppdist.prediction.outputs.extras import Extras
from ppdist.prediction.outputs.reducers import summary_of
from ppdist.prediction.request import UNDEFINED, PredictionRequest
from ppdist.prepare.pixels.area import Area, declared_nodata, plan_area, within
from ppdist.progress import Advance, meter

_VALUE_LIMIT = 100_000_000  # zones × outcomes × draws


def predict_totals(
    posterior: Posterior | PathLike,
    rasters: Any = None,
    *,
    zones: Any = None,
    by: str | None = None,
    per: str | float = "ha",
    grid: Any = None,
    resolution: float | None = None,
    crs: Any = None,
    bounds: Sequence[float] | str | None = None,
    mask: Any = None,
    nodata: Any = None,
    times: Any = None,
    change: Any = None,
    quantity: str | None = None,
    derived: Mapping[str, str] | None = None,
    quantiles: Sequence[float] | None = None,
    exceed: Sequence[float] | None = None,
    keep_draws: int = 0,
    draws: int = defaults.MAP_DRAWS,
    tile: int = defaults.TILE,
    seed: int = defaults.SEED,
    client: Client | None = None,
) -> pd.DataFrame:
    """The total and the mean of each zone; for presence and classes, the area that they take and their share.

    Parameters
    ----------
    zones
        Polygons (a file, a GeoDataFrame or a Shapely geometry), or a raster of codes. By default, the whole map.
    by
        The polygons' column that names the zones. By default each polygon is one, and keeps all its columns.
    per
        The unit of area that the response is given for: ``"ha"``, ``"m2"``, ``"km2"``, ``"acre"``, or a number of
        square metres. Areas are reported in it.
    exceed
        Thresholds for a zone's mean.
    keep_draws
        This many draws of each total. They are joint, so they may be added or compared between zones, but
        not between times: that is what `change` is for.

    The rest is as for `predict_raster`.

    Returns
    -------
    A row for each zone, and for each time, outcome or class that there is. `area` is the part of the zone that is
    mapped, and `mapped_share` its share. `total` and `mean` come with columns such as `total_sd` and `mean_q2.5`.
    `outside_share` is the share of the zone with a covariate outside the plots' range. `unseen_share` and
    `undefined_share` are those left out, for a class that no plot had or a value that the formula forbids.
    `caution` says in words what is doubtful about a row, and `fit_id` names the fit.
    """
    fit = stored_fit(posterior)
    where: dict[str, Any] = {
        "grid": grid,
        "resolution": resolution,
        "crs": crs,
        "bounds": bounds,
        "mask": mask,
        "nodata": nodata,
        "tile": tile,
    }
    what: dict[str, Any] = {
        "times": times,
        "change": change,
        "quantity": quantity,
        "derived": derived,
        "quantiles": quantiles,
        "exceed": exceed,
        "keep_draws": keep_draws,
    }
    plan = plan_totals(fit.model, rasters, zones=zones, by=by, per=per, draws=draws, seed=seed, **what, **where)
    return run_totals(plan, fit, client)


@dataclass(frozen=True)
class TotalsPlan:
    request: PredictionRequest
    area: Area
    zones: Zones
    names: pd.DataFrame | None  # of polygons, by their keys
    unit: float  # square metres
    draws: int
    seed: int


def plan_totals(
    model: FrozenModel,
    rasters: Any = None,
    *,
    zones: Any = None,
    by: str | None = None,
    per: str | float = "ha",
    times: Any = None,
    change: Any = None,
    quantity: str | None = None,
    derived: Mapping[str, str] | None = None,
    quantiles: Any = None,
    exceed: Any = None,
    keep_draws: int = 0,
    draws: int = defaults.MAP_DRAWS,
    seed: int = defaults.SEED,
    **where: Any,
) -> TotalsPlan:
    draws, seed = whole_number("draws", draws, 2, defaults.MOST_DRAWS), whole_number("seed", seed, 0)
    request = PredictionRequest.of(model, quantity, derived, Extras.chosen(draws, quantiles, exceed, keep_draws))
    family = model.family
    request = request.at(*chosen_times(model.clock, times, change))
    request = replace(request, quantity=family.summed_quantity(quantity, has_derived=bool(request.derived)))
    if isinstance(per, str):
        require_choice("unit of area", per, UNITS)
    unit = UNITS[per] if isinstance(per, str) else distance("per, if not a unit's name,", per)
    polygons = None if zones is None else Polygons.of(zones, "The zones")
    if by is not None and polygons is None:
        raise InputError("by names a column of the zones' polygons. A raster's zones go by its codes.")
    area = plan_area(request, rasters, around=polygons, **where)
    if polygons is None:
        screen = Screen.of("zones", declared_nodata(request, where.get("nodata"))).declared_only()
        band = None if zones is None else masks.lone_band(zones, "A raster of zones", area.stack.grid, screen)
        versions = RasterVersions(area.versions.versions | RasterVersions.of(filter(None, [band])).versions)
        return TotalsPlan(request, replace(area, versions=versions), CodedZones(band), None, unit, draws, seed)
    placed, names = polygon_zones(polygons, by, area.stack.grid)
    _refuse_too_many(len(names), request, draws)
    outlines = shapely.GeometryCollection(list(shapely.envelope(placed.shapes)))
    area = within(area, masks.PolygonBand(shapely.union_all(outlines), polygons.label, area.stack.grid))
    return TotalsPlan(request, area, placed, names, unit, draws, seed)


def _refuse_too_many(zones: int, request: PredictionRequest, draws: int) -> None:
    if zones * (labels := (len(summary_of(request).labels) or 1) * len(request.slices)) * draws > _VALUE_LIMIT:
        raise InputError(
            f"There are {zones:,} zones or more, and with {draws:,} draws the limit is "
            f"{_VALUE_LIMIT // labels // draws:,}. Use fewer zones or draws."
        )


def run_totals(plan: TotalsPlan, fit: StoredFit, client: Client | None) -> pd.DataFrame:
    """Sum the planned zones on a cluster, and warn of all that makes a total doubtful."""
    area, slices = plan.area, plan.request.slices
    _tell_of_areas(plan)
    plausibility = checked(fit, plan.request)
    warn_of_aggregation_bias(area, plan.request, fit.draws)
    with connect(client) as cluster, meter("Summing tiles", len(area.wanted) * len(slices)) as advance:
        check_cluster(cluster, None, [partial(fit.store.open, KIND), *area.stack.probes()])
        found = [_sum(cluster, plan, fit, number, advance) for number in range(len(slices))]
    for message in sorted({message for each in found for message in each.warnings}):
        warn(message)
    if not any(sums.area for each in found for sums in each.sums.values()):
        raise InputError(
            "No zone holds a pixel that can be mapped. Check the zones' CRS and the rasters' nodata, and that they do "
            f"not all have {UNDEFINED}."
        )
    about: dict[str, Any] = {
        "plausibility": plausibility,
        "fit_id": fit_id_of(fit),
        "masked": area.stack.mask is not None,
    }
    return totals_table(plan.request, plan.zones, plan.names, found, plan.unit, **about)


def _sum(client: Client, plan: TotalsPlan, fit: StoredFit, number: int, advance: Advance) -> Findings:
    """Sum one slice: one of the times, or the change between two."""
    area, stack, found = plan.area, plan.area.stack.at(number), Findings()
    recipe = Recipe.of(fit, plan.request.slices[number], plan.draws, plan.seed, spacing=_spacing(fit.model, area))
    windows = area.versions.while_unchanged(map(area.source_window, area.wanted))
    tasks = (partial(sum_tile, recipe, stack.crop(at), plan.zones.crop(at), at, plan.unit) for at in windows)
    for findings in runner.run(runner.Cluster(client), tasks):
        found.add(findings)
        _refuse_too_many(len(found.sums), plan.request, plan.draws)
        advance(1)
    area.versions.require_unchanged()
    return found


def _spacing(model: FrozenModel, area: Area) -> float:
    """Of the pixels near the plots, in the embedding space. Bounds do not change it."""
    grid, centre = area.stack.grid, model.space.coordinates(np.array(model.extent.centre)[:, None])
    at = np.clip(np.nan_to_num(grid.locate(centre, model.space.crs)), 0, [[grid.height - 1], [grid.width - 1]])
    corners = model.space.embed(convert(grid.centres(*(at + np.eye(2))), grid.crs, model.space.crs))
    return float(f"{np.linalg.norm(corners[:, 0] - corners[:, 1]) / 2**0.5:.3g}")


def _tell_of_areas(plan: TotalsPlan) -> None:
    grid, model = plan.area.stack.grid, plan.request.model
    if grid.crs is None:
        warn("The map has no CRS, so for areas its coordinates are taken to be metres.")
    elif not grid.crs.is_geographic:
        ratio = grid.areas(np.array([grid.height // 2]), np.array([grid.width // 2]))[0] / grid.pixel_metres**2
        if abs(ratio - 1) > 0.02:
            warn(
                f"In {grid.crs.name}, a pixel's true area is {ratio:.3g} times its nominal one. Totals use the true "
                "area, so make sure that this is the right CRS."
            )
    if model.process.name == "plain" or model.averages_residual:
        warn("This fit has no draws of what its knots miss, so the intervals of small zones will be too narrow.")
