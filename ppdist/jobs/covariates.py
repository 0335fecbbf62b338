"""Covariates from rasters, for a table. A row gets the pixel that it lies in, on each raster's own grid."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from ppdist.core.jit import Array
from ppdist.errors import InputError, listing, warn
from ppdist.io.bands import Band, Catalogue
from ppdist.io.grid import Grid
from ppdist.io.raster_files import OpenFiles
from ppdist.io.rasters import grids_of
from ppdist.io.series import Series
from ppdist.io.tables import Table
from ppdist.io.times import read_times
from ppdist.io.warping import sample
from ppdist.jobs.progress import log
from ppdist.model.space import Space, could_be_degrees


def with_rasters(
    table: Table,
    rasters: Any,
    covariates: Sequence[str],
    others: Sequence[str],
    time: str | None = None,
    *,
    spare: bool = False,
) -> Table:
    """A raster takes the place of a covariate's column. `others`, such as a plot's area, come from a raster only if the
    table lacks them, and with `spare` so do the covariates. With `time`, a covariate may be a `Series`."""
    covariates = [name for name in covariates if name != time]
    lacking = [name for name in dict.fromkeys([*covariates, *others]) if not table.has(name) and name != time]
    if rasters is None or (spare and not lacking):
        return table
    catalogue, sources = Catalogue.of(rasters), dict[str, Band | Series]()

    def find(name: str) -> Band | Series | None:
        return (Series.find(catalogue, name) if time else None) or catalogue.find(name)

    wanted = [name for name in covariates if not spare and (name not in table.coords or catalogue.names(name))]
    for name in dict.fromkeys([*wanted, *lacking]):
        if (found := find(name)) is not None or name in lacking:
            sources[name] = found or catalogue.require(name, f"that {table.label} lacks too")
    if not spare:
        used = [*sources.values(), *filter(None, map(find, others))]
        catalogue.warn_of_unused([band for each in used for band in _bands(each)])
    if not sources:
        return table
    xy = table.coordinates()
    located, known = np.isfinite(xy).all(axis=0), (band.grid.crs for each in sources.values() for band in _bands(each))
    crs = table.crs or _adopted(next(filter(None, known), None), xy[:, located], table)
    Space(crs).check(xy[:, located], table.label)
    bands = {f"{name} {k}": band for name, each in sources.items() for k, band in enumerate(_bands(each))}
    grids, columns = grids_of(bands, crs), dict[str, Any]()
    for name, source in sources.items():
        numbers: Array = (
            _numbers(source, table, str(time)) if isinstance(source, Series) else np.zeros(xy.shape[1], np.int64)
        )
        columns[name] = np.full(xy.shape[1], np.nan)
        for k in np.unique(numbers[numbers >= 0]):
            own, key = numbers == k, f"{name} {k}"
            columns[name][own] = _sampled(table.rows(own), xy[:, own], crs, name, bands[key], grids[key])
        if table.has(name) and table.holds_classes(name):  # its codes stand for the words that it replaces
            columns[name] = pd.Categorical(columns[name])
    log.info("%s: %s taken from the rasters.", table.label, listing(columns))
    return replace(table.with_columns(columns), crs=crs)


def _bands(source: Band | Series) -> list[Band]:
    return source.bands if isinstance(source, Series) else [source]


def _numbers(series: Series, table: Table, time: str) -> Array:
    """Of each row's band, or -1."""
    numbers = series.which(times := read_times(table, time)[0])
    if (lacking := (numbers < 0) & np.isfinite(times)).any():
        message = f"{table.where(lacking)}: {series.lacking(table.labels(time)[lacking][0])}"
        if (numbers < 0).all():
            raise InputError(message)
        warn(message)
    return numbers


def _sampled(table: Table, xy: Array, crs: pyproj.CRS | None, name: str, band: Band, grid: Grid) -> Array:
    located, pixels = np.isfinite(xy).all(axis=0), grid.locate(xy, crs)
    _refuse_astray(table, xy[:, located], crs, grid, band.label)
    with OpenFiles() as files:
        values = sample(band, pixels, files)
    if (empty := located & ~np.isfinite(values)).any():
        outside = int((empty & ~grid.holds(pixels)).sum())
        warn(
            f"{table.where(empty)}: {band.label} has no value for {name!r}. {outside:,} rows are outside it, and "
            f"{empty.sum() - outside:,} on nodata."
        )
    return np.where(np.isfinite(values), values, np.nan)


def _adopted(crs: pyproj.CRS | None, xy: Array, table: Table) -> pyproj.CRS | None:
    if crs is None or not xy.size:
        return None
    if could_be_degrees(xy) != crs.is_geographic:
        example = "EPSG:4326 for longitude and latitude" if could_be_degrees(xy) else "the EPSG code of its projection"
        raise InputError(f"{table.label} has no CRS, and is not in the rasters', {crs.name}. Give --crs: {example}.")
    warn(f"{table.label} has no CRS, and is taken to be in that of the rasters, {crs.name}.")
    return crs


def _refuse_astray(table: Table, xy: Array, crs: pyproj.CRS | None, grid: Grid, label: str) -> None:
    inside, swapped = (int(grid.holds(grid.locate(each, crs)).sum()) for each in (xy, xy[::-1]))
    if swapped > 2 * inside and 2 * swapped > xy.shape[1]:
        raise InputError(
            f"{table.label}: the coordinates seem swapped. {inside:,} of {xy.shape[1]:,} rows are in {label}, and "
            f"{swapped:,} would be with --coords {table.coords[1]},{table.coords[0]}."
        )
    if xy.size and not inside:
        x, y = np.median(xy, axis=1)
        raise InputError(
            f"No row of {table.label} is in {label}. They are around ({x:.8g}, {y:.8g}), and it has {grid}. "
            "Check both CRSs."
        )
