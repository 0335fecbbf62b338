"""Which of a fit's plots are in the zones of a total, and what the map's covariates are at them."""

from dataclasses import dataclass

import numpy as np
from distributed import Client
from scipy.spatial import KDTree

from ppdist.core.jit import Array
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.jobs.point_values import read_at
from ppdist.jobs.summing.cells import CellsPlan
from ppdist.jobs.summing.plan import TotalsPlan
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.sites import Points, Sites
from ppdist.prepare.pixels.sites import PixelReader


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
    return [ZonePlots(found.points, found.keys, places, data) for data in reader.data(rows, columns, found.values)]


def _in_cells(plan: CellsPlan, fit: StoredFit, number: int) -> ZonePlots:
    """A plot is in the zone of the nearest cell, if that is at most its side away. The plot keeps its covariates."""
    cells = plan.slices[number]
    places = fit.columns.places(fit.model)
    plots = keys = np.empty(0, int)
    if len(cells.usable):
        distances, nearest = KDTree(cells.sites.places.coordinates.T).query(places.T)
        rows = cells.usable[nearest]
        plots = np.flatnonzero((distances <= plan.sides(cells.areas[rows])) & (cells.zones[rows] >= 0))
        keys = cells.zones[rows[plots]]
    return ZonePlots(plots, keys, places[:, plots], fit.columns.rows(plots).data)
