"""Totals over a table of cells with their areas, as survey grids come. They are few, and are summed on the client."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.errors import InputError, distance, listing, warn
from ppdist.io.files.fingerprint import digest
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.io.tables.table import Table
from ppdist.io.tables.times import times_for
from ppdist.jobs.mapping.recipe import Recipe
from ppdist.jobs.summing.findings import Findings, Sums
from ppdist.jobs.summing.recipe import TotalsRecipe
from ppdist.jobs.summing.tabulation import Tabulation
from ppdist.model.formula.spelling import unified
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.simulation.zone_sample import ZonePiece, every_pixel
from ppdist.prediction.sites import Sites
from ppdist.prepare.groupings import report_unnamed_groups
from ppdist.prepare.sites import SiteReader, columns_of_sites, usable_sites
from ppdist.progress import meter


@dataclass(frozen=True)
class CellSlice:
    """The cells at one time, or for a change."""

    areas: Array  # of all cells, in the unit of the totals
    zones: Array  # the number of each one's zone, or -1
    usable: Array  # the positions of those that can be predicted
    sites: Sites  # at those
    data: Sequence[dict[str, Array]]  # their columns, at each time of a change or at the one


@dataclass(frozen=True)
class CellsPlan(Tabulation):
    slices: Sequence[CellSlice]

    @property
    def summed_inputs(self) -> dict[str, Any]:
        arrays = [(own.areas, own.zones, own.usable, own.sites.places.coordinates) for own in self.slices]
        return {"cells": digest(*(array for own in arrays for array in own))}

    def sides(self, areas: Array) -> Array:
        """The sides of squares with these areas, in the embedding space."""
        space = self.request.model.space
        return np.sqrt(areas * self.unit) / (1.0 if space.geographic else space.metres)


def plan_cells(
    request: PredictionRequest, reader: SiteReader, area: Any, by: str | None, *, has_times: bool, **settings: Any
) -> CellsPlan:
    """Read and check the cells. `has_times` says whether the user chose any, and `settings` go to the plan."""
    clock = request.model.clock
    table = reader.table
    request = request.with_groups(reader.has_column)
    report_unnamed_groups(request, "give the cells a column {0}")
    areas = _areas(table, area)
    zones, names = _zones(table, by)

    def at(time: float | None, rows: Array) -> tuple[Array, Sites, dict[str, Array]]:
        own = table.rows(rows)
        if clock is not None:
            own = own.with_columns({clock.column: np.repeat(np.array(clock.labels([time]), object), len(rows))})
        own = reader.completed(request, own)
        return *usable_sites(request, own, rows), columns_of_sites(request, own)

    every_row = np.arange(len(areas))
    own_times = times_for(clock, table) if clock is not None and table.has(clock.column) else None
    if own_times is not None and request.change:
        raise InputError(f"For `change=`, {table.label} must list each cell once, without a column of times.")
    if own_times is not None and not has_times:
        request = request.at(tuple(np.unique(own_times[np.isfinite(own_times)]).tolist()), change=False)
    slices = []
    for part in request.slices:
        rows = every_row if own_times is None else np.flatnonzero(np.isclose(own_times, part.times[0], rtol=1e-12))
        if not len(rows):
            raise InputError(f"{table.label} has no cell at {listing(part.layout.times)}. Choose other `times=`.")
        usable, sites, *by_time = at(part.times[-1] if part.times else None, rows)
        if part.change:
            usable_before, before, earlier = at(part.times[0], rows)
            by_time.append(earlier)
            usable, now, then = np.intersect1d(usable, usable_before, return_indices=True)
            sites = sites[now].since(before[then])
        data = [{name: values[usable] for name, values in columns.items()} for columns in by_time]
        slices.append(CellSlice(areas[rows], zones[rows], usable, sites, data))
    return CellsPlan(request=request, names=names, slices=slices, **settings)


def _areas(table: Table, area: Any) -> Array:
    if area is None:
        raise InputError("`cells=` needs `area=`: the column of their areas or one number, in the unit of `per=`.")
    if not isinstance(area, str):
        return np.full(len(table.frame), distance("area, if not a column's name,", area))
    table.require([area], "for the cells' areas")
    areas = table.numbers(area)
    invalid = ~(areas >= 0)
    if invalid.any():
        raise InputError(
            f"{table.where(invalid)}: {area!r} is {areas[invalid][0]:g}, but each cell needs an area of 0 or more. "
            "Correct it, or take that row out."
        )
    return areas


def _zones(table: Table, by: str | None) -> tuple[Array, pd.DataFrame]:
    """The number of each cell's zone, and a row of identifiers for each zone."""
    if by is None:
        return np.zeros(len(table.frame), int), pd.DataFrame({"zone": ["all"]})
    table.require([by], "to name the zones")
    zones, _ = pd.factorize(unified(table.labels(by)))
    if (zones < 0).all():
        raise InputError(f"{table.label}: {by!r} is empty in every row. Name the zones by another column.")
    if (zones < 0).any():
        warn(f"{table.where(zones < 0)}: {by!r} is empty, so that cell is in no zone.")
    numbers, first_rows = np.unique(zones, return_index=True)
    return zones, table.column(by).iloc[first_rows[numbers >= 0]].reset_index(drop=True).to_frame()


def sum_cells(plan: CellsPlan, fit: StoredFit) -> list[Findings]:
    """What the cells add to each zone, for each slice."""
    sides = plan.sides(np.concatenate([cells.areas for cells in plan.slices]))
    spacing = float(np.median(sides[sides > 0])) if sides.any() else 1.0
    recipe = Recipe.of(fit, plan.request, plan.draws, plan.seed)
    by_slice = []
    with blas.one_thread(), meter("Summing cells", len(plan.slices)) as advance:
        for number, cells in enumerate(plan.slices):
            by_slice.append(_sum_slice(TotalsRecipe(recipe, number, spacing, plan.applicability), cells))
            advance(1)
    return by_slice


def _sum_slice(recipe: TotalsRecipe, cells: CellSlice) -> Findings:
    sites = cells.sites
    assert sites.outside is not None and sites.extrapolated is not None
    areas = cells.areas[cells.usable]
    counted = np.flatnonzero((areas > 0) & (cells.zones[cells.usable] >= 0))
    members = pd.Series(counted).groupby(cells.zones[cells.usable][counted]).indices
    pieces = {int(key): ZonePiece(counted[rows], areas[counted[rows]]) for key, rows in members.items()}
    for_means, joint = recipe.predictors()
    means, _ = for_means.means_and_sds(sites)
    summed = sites.with_sizes(areas) if joint.request.needs.uses_area else sites
    draws = every_pixel(joint, summed, list(pieces.values()), recipe.map.draws)
    whole_areas = np.bincount(cells.zones + 1, cells.areas)[1:]
    inapplicable = recipe.are_inapplicable(cells.data, len(sites))
    findings = Findings()
    for (key, piece), (totals, excess) in zip(pieces.items(), draws, strict=True):
        findings.sums[key] = Sums(
            totals,
            piece.total(means),
            excess,
            area=float(piece.areas.sum()),
            all_pixels=float(whole_areas[key]),
            mapped=float(piece.areas.sum()),
            outside=float(piece.areas @ (sites.outside[piece.members] > 0)),
            extrapolated=float(piece.areas @ sites.extrapolated[piece.members]),
            inapplicable=float(piece.areas @ inapplicable[piece.members]),
        )
    return findings
