"""Covariates from rasters, for a table. A row gets the pixel that it lies in, on each raster's own grid."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from ppdist.axes.datums import warn_of_unknown_shift
from ppdist.axes.space import Space, could_be_degrees
from ppdist.core.jit import Array
from ppdist.errors import InputError, listing, warn
from ppdist.io.missing.sentinels import Screen
from ppdist.io.rasters.catalogue import Catalogue
from ppdist.io.rasters.grid import Grid
from ppdist.io.rasters.layers import Band
from ppdist.io.rasters.readers.gdal import OpenFiles
from ppdist.io.rasters.series import Series
from ppdist.io.rasters.stack import grids_of
from ppdist.io.rasters.warping import sample
from ppdist.io.tables.header import normalised_name
from ppdist.io.tables.table import Table
from ppdist.io.tables.times import read_times
from ppdist.io.zones.gridless import Constant, Gridless, split_gridless
from ppdist.prepare.raster_categories import are_words, class_names, in_words, words_of
from ppdist.progress import log


@dataclass(frozen=True)
class RasterColumns:
    """The columns that rasters may give to a table, and how the model uses them."""

    covariates: Sequence[str]  # these come from a raster if there is one, even if the table has them too
    others: Sequence[str]  # columns such as a plot's area, which come from a raster only if the table lacks them
    time: str | None = None  # the column of times. With it, a covariate may have a band for each time.
    categories: Mapping[str, Sequence[str]] = field(default_factory=dict)  # with their levels, once those are fitted
    bare: Collection[str] = ()  # the covariates that become categories if their rasters say that they are


def with_rasters(table: Table, rasters: Any, wanted: RasterColumns, *, spare: bool = False) -> Table:
    """Add the columns that the rasters give. `spare` rasters give only those that the table lacks."""
    if rasters is None:
        return table
    rasters, gridless = split_gridless(rasters)
    table, wanted = _with_gridless(table, gridless, wanted, spare)
    sources = _sources(table, rasters, wanted, spare) if rasters or not gridless else {}
    if not sources:
        return table
    xy = table.coordinates()
    located = xy[:, np.isfinite(xy).all(axis=0)]
    bands = {f"{name} {k}": band for name, source in sources.items() for k, band in enumerate(_bands(source))}
    first_crs = next((band.grid.crs for band in bands.values() if band.grid.crs), None)
    crs = table.crs or _adopted(first_crs, located, table)
    Space(crs).check(located, table.label)
    grids = grids_of(bands, crs)
    one_for_each_crs = {grid.crs.srs: key for key, grid in grids.items() if grid.crs is not None}
    for key in one_for_each_crs.values():
        warn_of_unknown_shift(located, crs, grids[key].crs, f"{table.label} and {bands[key].label}")
    columns: dict[str, Any] = {}
    for name, source in sources.items():
        screen = table.screen(name).for_classes() if name in wanted.categories else table.screen(name)
        numbers = _band_numbers(source, table, wanted.time)
        values = np.full(xy.shape[1], np.nan)
        for k in np.unique(numbers[numbers >= 0]):
            rows = numbers == k
            key = f"{name} {k}"
            values[rows] = _sampled(table.rows(rows), xy[:, rows], crs, screen, bands[key], grids[key])
        columns[name] = _as_column(values, name, _bands(source)[0], table, wanted)
    log.info("%s: %s taken from the rasters.", table.label, listing(columns), extra={"once": True})
    return replace(table.with_columns(columns).without_screening(columns), crs=crs)


def matched_gridless(
    gridless: Mapping[str, Gridless], wanted: Sequence[str], rasters: Catalogue | None, time: str | None
) -> dict[str, Gridless]:
    """The constants and polygons under the names of the `wanted` columns. Any other gets a warning."""
    spellings = {normalised_name(name): name for name in wanted}
    matched = {}
    for given, source in gridless.items():
        name = given if given in wanted else spellings.get(normalised_name(given))
        if time is not None and normalised_name(given) == normalised_name(time):
            raise InputError(f"{time!r} is the model's time. Choose it with `times=`, or give it in the table.")
        if name is None:
            warn(f"The model needs no {given!r} here, so that is not used.")
        elif rasters is not None and rasters.names(name):
            raise InputError(f"The covariate {name!r} is given twice. Give just one.")
        else:
            matched[name] = source
    return matched


def _with_gridless(
    table: Table, gridless: Mapping[str, Gridless], wanted: RasterColumns, spare: bool
) -> tuple[Table, RasterColumns]:
    """Add the columns that constants and polygons give. Returns the table, and what is left for the rasters."""
    if spare:  # a map's constant says nothing of the plots
        gridless = {name: own for name, own in gridless.items() if not (table.has(name) or isinstance(own, Constant))}
    matched = matched_gridless(gridless, [*wanted.covariates, *wanted.others], None, wanted.time)
    if not matched:
        return table, wanted
    xy = table.coordinates()
    columns = {name: source.at(xy, table.crs, wanted.categories.get(name) or None) for name, source in matched.items()}
    covariates, others = (
        [name for name in names if name not in columns] for names in (wanted.covariates, wanted.others)
    )
    return table.with_columns(columns), replace(wanted, covariates=covariates, others=others)


def _sources(table: Table, rasters: Any, wanted: RasterColumns, spare: bool) -> dict[str, Band | Series]:
    """Find the band, or the bands over time, of each column that is to come from a raster."""
    covariates = [name for name in wanted.covariates if name != wanted.time]
    names = [name for name in dict.fromkeys([*covariates, *wanted.others]) if name != wanted.time]
    lacking = [name for name in names if not table.has(name)]
    if spare and not lacking:
        return {}
    catalogue = Catalogue.of(rasters, [name for name in names if name not in table.coords])

    def find(name: str) -> Band | Series | None:
        return (Series.find(catalogue, name) if wanted.time else None) or catalogue.find(name)

    replaced = [name for name in covariates if not spare and (name not in table.coords or catalogue.names(name))]
    sources: dict[str, Band | Series] = {}
    for name in dict.fromkeys([*replaced, *lacking]):
        source = find(name)
        if source is not None or name in lacking:
            sources[name] = source or catalogue.require(name, f"that {table.label} lacks too")
    if not spare:
        used = [*sources.values(), *filter(None, map(find, wanted.others))]
        catalogue.warn_of_unused([band for source in used for band in _bands(source)])
    return sources


def _bands(source: Band | Series) -> list[Band]:
    return source.bands if isinstance(source, Series) else [source]


def _band_numbers(source: Band | Series, table: Table, time: str | None) -> Array:
    """The number of the band that holds at each row's time, or -1."""
    if not isinstance(source, Series):
        return np.zeros(len(table.frame), np.int64)
    assert time is not None
    times, _ = read_times(table, time)
    numbers = source.which(times)
    lacking = (numbers < 0) & np.isfinite(times)
    if lacking.any():
        message = f"{table.where(lacking)}: {source.lacking(table.labels(time)[lacking][0])}"
        if (numbers < 0).all():
            raise InputError(message)
        warn(message)
    return numbers


def _sampled(table: Table, xy: Array, crs: pyproj.CRS | None, screen: Screen, band: Band, grid: Grid) -> Array:
    """A band's values at a table's rows, with NaN and a warning where it has none."""
    located = np.isfinite(xy).all(axis=0)
    pixels = grid.locate(xy, crs)
    _refuse_astray(table, xy[:, located], crs, grid, band.label)
    with OpenFiles() as files:
        values = screen.without_declared(sample(band, pixels, files), band.packing)
    empty = located & ~np.isfinite(values)
    if empty.any():
        outside = int((empty & ~grid.holds(pixels)).sum())
        warn(
            f"{table.where(empty)}: {band.label} has no value for {screen.name!r}. {outside:,} rows are outside it, "
            f"and {empty.sum() - outside:,} on nodata."
        )
    values[~np.isfinite(values)] = np.nan
    return screen.screened(values, lambda rows: f"{table.where(rows)}, in {band.label}", band.packing)


def _as_column(values: Array, name: str, band: Band, table: Table, wanted: RasterColumns) -> Any:
    """Turn a band's values into a column: one of numbers, of codes that are classes, or of the names of those codes."""
    levels = wanted.categories.get(name)
    if levels and are_words(levels):
        return in_words(values, words_of(band, name, levels))
    if table.has(name) and table.holds_classes(name):  # its codes stand for the words that it replaces
        return pd.Categorical(values)
    # With two classes, a number and a category are the same model.
    may_be_category = name in wanted.bare and len(set(values[np.isfinite(values)])) > 2
    names = class_names(band) if may_be_category else {}
    if len(names) > 2:
        warn(
            f"{band.label} names its codes as classes ({listing(names.values(), most=3)}), so {name!r} is a category. "
            f"To say so, write C({name}) in the formula. To use the codes as a quantity, write I({name})."
        )
        return pd.Categorical(values)
    return values


def _adopted(crs: pyproj.CRS | None, xy: Array, table: Table) -> pyproj.CRS | None:
    """Give the rasters' CRS to a table that has none, with a warning, unless its coordinates cannot be in it."""
    if crs is None or not xy.size:
        return None
    if could_be_degrees(xy) != crs.is_geographic:
        example = "EPSG:4326 for longitude and latitude" if could_be_degrees(xy) else "the EPSG code of its projection"
        raise InputError(f"{table.label} has no CRS, and is not in the rasters', {crs.name}. Give `crs=`: {example}.")
    warn(f"{table.label} has no CRS, and is taken to be in that of the rasters, {crs.name}.")
    return crs


def _refuse_astray(table: Table, xy: Array, crs: pyproj.CRS | None, grid: Grid, label: str) -> None:
    """Refuse a table that has no row in a raster, or far more rows there with its coordinates swapped."""
    inside = int(grid.holds(grid.locate(xy, crs)).sum())
    swapped = int(grid.holds(grid.locate(xy[::-1], crs)).sum())
    if swapped > 2 * inside and 2 * swapped > xy.shape[1]:
        raise InputError(
            f"{table.label}: the coordinates seem swapped. {inside:,} of {xy.shape[1]:,} rows are in {label}, and "
            f"{swapped:,} would be with `coords={(str(table.coords[1]), str(table.coords[0]))!r}`."
        )
    if xy.size and not inside:
        x, y = np.median(xy, axis=1)
        raise InputError(
            f"No row of {table.label} is in {label}. They are around ({x:.8g}, {y:.8g}), and it has {grid}. "
            "Check both CRSs."
        )
