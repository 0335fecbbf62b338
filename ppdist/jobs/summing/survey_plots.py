"""Which of a fit's plots are in the zones of a total, and what the map's covariates are at them.

A map may *set* a covariate, as `year=2007` does. Only the plots that have that value sample what it shows.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from distributed import Client
from scipy.spatial import KDTree

from ppdist.core.jit import Array
from ppdist.errors import listing
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.jobs.point_values import read_at
from ppdist.jobs.summing.cells import CellSlice, CellsPlan
from ppdist.jobs.summing.plan import TotalsPlan
from ppdist.model.formula.levels import positions_of
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.sites import Points, Sites
from ppdist.prepare.pixels.sites import PixelReader
from ppdist.progress import log


@dataclass(frozen=True)
class ZonePlots:
    """The plots of one time. It has an entry for each pair of a plot and a zone whose mapped part holds it."""

    plots: Array  # their numbers in the fit
    keys: Array  # the zones'
    places: Array  # (axes, pairs), in the embedding space
    data: dict[str, Array]  # the columns that the map has there

    def take(self, pairs: Array) -> "ZonePlots":
        data = {name: values[pairs] for name, values in self.data.items()}
        return ZonePlots(self.plots[pairs], self.keys[pairs], self.places[:, pairs], data)

    def sites(self, request: PredictionRequest) -> Sites:
        return request.sites_at(Points.numbered(self.places, self.plots), self.data)


def plots_in_zones(plan: TotalsPlan | CellsPlan, fit: StoredFit, client: Client) -> list[list[ZonePlots]]:
    """For each slice, the plots of its one time, or of each time of a change."""
    by_slice = []
    for number, request in enumerate(plan.request.slices):
        if isinstance(plan, CellsPlan):
            by_time = [_in_cells(plan, fit, number)] * (1 + request.change)
        else:
            by_time = _on_pixels(plan, fit, number, client)
        by_time = [own.take(own.sites(request).defined) for own in by_time]
        clock = fit.model.clock
        if clock is not None:
            times = fit.columns.data[clock.column]
            pairs = zip(by_time, clock.snapped(request.times), strict=True)
            by_time = [own.take(np.isclose(times[own.plots], time, rtol=1e-12)) for own, time in pairs]
        by_slice.append(by_time)
    return by_slice


def _on_pixels(plan: TotalsPlan, fit: StoredFit, number: int, client: Client) -> list[ZonePlots]:
    """The covariates are the rasters', so that a residual is the map's own even if the plots' table had others."""
    stack = plan.area.stack.at(number)
    positions = stack.grid.locate(fit.columns.coordinates(fit.model), fit.model.space.crs)
    found = read_at(client, plan.area, stack, plan.zones, positions)
    reader = PixelReader(plan.request.slices[number], stack.grid, stack.words)
    places = fit.columns.places(fit.model)[:, found.points]
    rows, columns = found.pixels
    by_time = [ZonePlots(found.points, found.keys, places, data) for data in reader.data(rows, columns, found.values)]
    names = [name for name in _settable(plan.request) if name in plan.area.constants]
    if not names:
        return by_time
    _remark_on(names, number)
    own = _comparable(plan.request, fit.columns.rows(found.points).data, names)
    return [pairs.take((_comparable(plan.request, pairs.data, names) == own).all(axis=1)) for pairs in by_time]


def _in_cells(plan: CellsPlan, fit: StoredFit, number: int) -> ZonePlots:
    """A plot is in the zone of the nearest cell, if that is at most its side away. The plot keeps its covariates."""
    cells = plan.slices[number]
    places = fit.columns.places(fit.model)
    names = _set_in_cells(plan.request, cells)
    keys = np.full(places.shape[1], -1)
    _remark_on(names, number)
    of_cells = _comparable(plan.request, cells.data[0], names) if names else np.empty((len(cells.usable), 0))
    of_plots = _comparable(plan.request, fit.columns.data, names) if names else np.empty((len(keys), 0))
    for setting in np.unique(of_cells, axis=0):
        has_cell, has_plot = (of_cells == setting).all(axis=1), (of_plots == setting).all(axis=1)
        distances, nearest = KDTree(cells.sites.places.coordinates.T[has_cell]).query(places.T[has_plot])
        rows = cells.usable[has_cell][nearest]
        keys[has_plot] = np.where(distances <= plan.sides(cells.areas[rows]), cells.zones[rows], -1)
    plots = np.flatnonzero(keys >= 0)
    return ZonePlots(plots, keys[plots], places[:, plots], fit.columns.rows(plots).data)


def _set_in_cells(request: PredictionRequest, cells: CellSlice) -> list[str]:
    """The covariates that have one value in all cells, or one in each zone where the zones repeat the same places."""
    names = _settable(request)
    if len(cells.usable) < 2 or not names:
        return []
    values = pd.DataFrame(_comparable(request, cells.data[0], names), columns=names)
    by_zone = values.groupby(cells.zones[cells.usable]).nunique().max()
    by_place = values.groupby([*cells.sites.places.coordinates]).nunique().max()
    return [name for name in names if values[name].nunique() == 1 or by_zone[name] == 1 < by_place[name]]


def _settable(request: PredictionRequest) -> list[str]:
    return [name for name in request.covariates if name not in request.model.locating_columns]


def _comparable(request: PredictionRequest, data: Mapping[str, Array], names: Sequence[str]) -> Array:
    """The (rows, names) values as numbers that are equal if they mean the same, even after rounding in a file."""
    levels = request.label_columns
    columns = [positions_of(data[name], levels[name]) if name in levels else data[name] for name in names]
    return np.column_stack(columns).astype(np.float32)


def _remark_on(names: Sequence[str], slice_number: int) -> None:
    if names and slice_number == 0:
        log.info("The survey's estimates use only the plots that have the map's value of %s.", listing(names))
