"""From a user's table to the sites at which a fit can predict."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ppdist.axes.datums import warn_of_unknown_shift
from ppdist.axes.space import Space, convert
from ppdist.core.jit import Array
from ppdist.errors import quietly, warn
from ppdist.io.missing.nodata import combined, parse_nodata
from ppdist.io.missing.sentinels import Screen
from ppdist.io.rasters.catalogue import Catalogue
from ppdist.io.tables.sources import read_table
from ppdist.io.tables.table import Table
from ppdist.io.tables.times import time_columns
from ppdist.io.zones.gridless import split_gridless
from ppdist.model.frozen import FrozenModel
from ppdist.model.terms.design import FAR_OUTSIDE
from ppdist.prediction.request import UNDEFINED, PredictionRequest
from ppdist.prediction.sites import Points, Sites
from ppdist.prepare.covariates import RasterColumns, with_rasters
from ppdist.prepare.groupings import new_group_warnings


@dataclass(frozen=True)
class SiteReader:
    """A user's table of sites, and the rasters that may give further columns to it."""

    table: Table
    rasters: Any

    @classmethod
    def of(cls, model: FrozenModel, source: Any, role: str, rasters: Any, coords: Any, crs: Any, nodata: Any) -> Self:
        """Read the table. Gaps are marked as they were at the plots."""
        table = read_table(source, role, coords, crs, usual=model.coords)
        declared = combined(model.nodata, parse_nodata(nodata, model.columns, [*model.locating_columns, *table.coords]))
        screens = (Screen.of(name, declared, model) for name in dict.fromkeys([*model.columns, *declared]))
        return cls(table.with_screens(screens), rasters)

    def has_column(self, name: str) -> bool:
        if self.table.has(name):
            return True
        rasters, gridless = split_gridless(self.rasters)
        return name in gridless or Catalogue.of(rasters, [name]).find(name) is not None

    def completed(self, request: PredictionRequest, table: Table | None = None) -> Table:
        """The table, or this part of it, with the columns that the rasters give."""
        model = request.model
        table = table or self.table
        if self.rasters is None:
            return table
        columns = [name for name in request.columns if name not in model.coords]
        labelled = [name for name in request.label_columns if name not in request.groupings]
        wanted = RasterColumns(
            covariates=[name for name in columns if name in request.covariates or name in labelled],
            others=columns,
            time=model.variation.time_column,
            categories=request.label_columns,
        )
        return with_rasters(replace(table, crs=table.crs or model.space.crs), self.rasters, wanted)


def usable_sites(request: PredictionRequest, table: Table, numbers: Array | None = None) -> tuple[Array, Sites]:
    """The positions of the table's rows that can be predicted, and the sites there. The other rows are warned of.

    Each row's noise is selected by its entry in `numbers`, or else by its position.
    """
    model = request.model
    coordinates = coordinates_of(model, table)
    data = _columns(request, table, coordinates)
    complete = ~np.any([pd.isna(values) for values in data.values()], axis=0)
    rows = np.flatnonzero(complete)
    _warn_of_rows(table, np.flatnonzero(~complete), "have missing values, and are not predicted.")

    if request.are_measured:
        model.noise.check_plots(table, data)
    places = Points.numbered(model.space.embed(coordinates[:, rows]), rows if numbers is None else numbers[rows])
    sites = request.sites_at(places, {name: values[rows] for name, values in data.items()})
    defined = sites.defined
    _warn_of_rows(table, rows[~defined], f"have {UNDEFINED}, and are not predicted.")

    rows = rows[defined]
    sites = sites[defined]
    _warn_of_rows(table, rows[sites.extrapolated], FAR_OUTSIDE)
    _warn_if_far(model, table, rows, sites.places.coordinates)
    if not request.are_measured:
        for message in sorted(new_group_warnings(request, sites)):
            warn(message)
    return rows, sites


def columns_of_sites(request: PredictionRequest, table: Table) -> dict[str, Array]:
    """The columns from which `usable_sites` makes them, in all of the table's rows."""
    with quietly():
        return _columns(request, table, coordinates_of(request.model, table))


def coordinates_of(model: FrozenModel, table: Table) -> Array:
    """Check the table's (2, rows) coordinates, and convert them to the plots' CRS."""
    given = table.coordinates()
    space = Space(table.crs or model.space.crs)
    space.check(given[:, np.isfinite(given).all(axis=0)], table.label)
    model.space.require_convertible(space.crs, table.label)
    warn_of_unknown_shift(given, table.crs, model.space.crs, f"{table.label} and the plots")
    return convert(given, table.crs, model.space.crs)


def _columns(request: PredictionRequest, table: Table, coordinates: Array) -> dict[str, Array]:
    """The coordinates, any times, and all other columns that the request needs."""
    model = request.model
    data = model.coordinate_columns(coordinates) | time_columns(model.clock, table)
    names = [name for name in request.columns if name not in data]
    for name in names:
        table.require([name], request.purpose(name))
    return data | {name: table.covariate(name, as_category=name in request.label_columns) for name in names}


def _warn_of_rows(table: Table, rows: Array, fault: str) -> None:
    if len(rows):
        flags = np.zeros(len(table.frame), bool)
        flags[rows] = True
        warn(f"{table.where(flags)}: {len(rows):,} sites {fault}")


def _warn_if_far(model: FrozenModel, table: Table, rows: Array, places: Array) -> None:
    """Warn of sites so far from the plots that a wrong CRS or swapped coordinates are the likely cause."""
    far = model.extent.is_far(places)
    if not far.any():
        return
    swapped = model.space.embed(convert(table.coordinates()[::-1, rows], table.crs, model.space.crs))
    advice = "Check their CRS." if model.extent.is_far(swapped).any() else "Their coordinates seem swapped."
    warn(
        f"{table.label}: {far.sum():,} sites are far from the plots, by up to "
        f"{model.extent.gap(places).max():,.0f} map units. {advice}"
    )
