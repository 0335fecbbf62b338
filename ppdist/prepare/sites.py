"""The rows of a table at which a fit can predict."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ppdist.axes.datums import warn_of_unknown_shift
from ppdist.axes.space import Space, convert
from ppdist.core.jit import Array
from ppdist.errors import warn
from ppdist.io.missing.nodata import combined, parse_nodata
from ppdist.io.missing.sentinels import Screen
from ppdist.io.tables.sources import read_table
from ppdist.io.tables.table import Table
from ppdist.io.tables.times import times_for
from ppdist.model.formula.design import FAR_OUTSIDE
from ppdist.prediction.request import UNDEFINED, PredictionRequest, Terms
from ppdist.prepare.covariates import Wanted, with_rasters


def read_sites(
    request: PredictionRequest, source: Any, role: str, rasters: Any, coords: Any, crs: Any, nodata: Any
) -> Table:
    """Read a table of sites, with the columns that the rasters give. Gaps are marked as they were at the plots."""
    model = request.model
    table = read_table(source, role, coords, crs, usual=model.coords)
    declared = combined(model.nodata, parse_nodata(nodata, model.columns, [*model.own_columns, *table.coords]))
    table = table.with_screens(Screen.of(name, declared, model) for name in dict.fromkeys([*model.columns, *declared]))
    if rasters is None:
        return table
    columns = [name for name in request.columns if name not in model.coords]
    covariates = [name for name in columns if name in request.covariates or name in request.label_columns]
    wanted = Wanted(covariates, columns, model.clock.column if model.clock else None, request.label_columns)
    return with_rasters(replace(table, crs=table.crs or model.space.crs), rasters, wanted)


@dataclass(frozen=True)
class Sites:
    rows: Array
    points: Array
    terms: Terms
    outside: Array  # how many covariates are beyond the plots' range


def usable_sites(request: PredictionRequest, table: Table) -> Sites:
    model = request.model
    given, own = table.coordinates(), Space(table.crs or model.space.crs)
    own.check(given[:, np.isfinite(given).all(axis=0)], table.label)
    model.space.require_convertible(own.crs, table.label)
    warn_of_unknown_shift(given, table.crs, model.space.crs, f"{table.label} and the plots")
    xy = convert(given, table.crs, model.space.crs)
    data = model.coordinate_columns(xy)
    if model.clock is not None:
        data[model.clock.column] = model.clock.snapped(times_for(model.clock, table))
    covariates = [name for name in request.columns if name not in data]
    for name in covariates:
        table.require([name], request.purpose(name))
    data |= {name: table.covariate(name, as_category=name in request.label_columns) for name in covariates}
    complete = ~np.any([pd.isna(values) for values in data.values()], axis=0)
    if not complete.all():
        warn(f"{table.where(~complete)}: {(~complete).sum():,} sites have missing values, and are not predicted.")
    terms = request.terms({name: values[complete] for name, values in data.items()}, int(complete.sum()))
    usable = complete.copy()
    usable[complete] = terms.defined
    if (undefined := complete & ~usable).any():
        warn(f"{table.where(undefined)}: {undefined.sum():,} sites have {UNDEFINED}, and are not predicted.")
    if (wild := request.far_outside(data, len(usable)) & usable).any():
        warn(f"{table.where(wild)}: {wild.sum():,} sites {FAR_OUTSIDE}")
    points = model.space.embed(xy[:, usable])
    if (far := model.extent.is_far(points)).any():
        turned = model.space.embed(convert(given[::-1, usable], table.crs, model.space.crs))
        advice = "Check their CRS." if model.extent.is_far(turned).any() else "Their coordinates seem swapped."
        warn(
            f"{table.label}: {far.sum():,} sites are far from the plots, by up to "
            f"{model.extent.gap(points).max():,.0f} map units. {advice}"
        )
    return Sites(np.flatnonzero(usable), points, terms[usable[complete]], request.outside(data, len(usable))[usable])
