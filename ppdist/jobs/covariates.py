"""Covariates from rasters, for a table. A row gets the pixel that it lies in, on each raster's own grid."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from ppdist.core.jit import Array
from ppdist.errors import InputError, listing, warn
from ppdist.io.bands import Catalogue
from ppdist.io.grid import Grid
from ppdist.io.raster_files import OpenFiles
from ppdist.io.rasters import grids_of
from ppdist.io.tables import Table
from ppdist.io.warping import sample
from ppdist.jobs.progress import log
from ppdist.model.space import Space, could_be_degrees


def with_rasters(
    table: Table, rasters: Any, covariates: Sequence[str], others: Sequence[str], *, spare: bool = False
) -> Table:
    """A raster takes the place of a covariate's column. `others`, such as a plot's area, come from a raster only if the
    table lacks them, and with `spare` so do the covariates."""
    lacking = [name for name in dict.fromkeys([*covariates, *others]) if not table.has(name)]
    if rasters is None or (spare and not lacking):
        return table
    catalogue = Catalogue.of(rasters)
    wanted = [name for name in covariates if not spare and (name not in table.coords or catalogue.names(name))]
    bands = {name: band for name in wanted if (band := catalogue.find(name)) is not None}
    bands |= {name: catalogue.require(name, f"that {table.label} lacks too") for name in lacking if name not in bands}
    if not spare:
        catalogue.warn_of_unused([*bands.values(), *filter(None, map(catalogue.find, others))])
    if not bands:
        return table
    xy = table.coordinates()
    located = np.isfinite(xy).all(axis=0)
    crs = table.crs or _adopted(
        next((each.grid.crs for each in bands.values() if each.grid.crs), None), xy[:, located], table
    )
    Space(crs).check(xy[:, located], table.label)
    columns: dict[str, Any] = {}
    for name, grid in grids_of(bands, crs).items():
        band, pixels = bands[name], grid.locate(xy, crs)
        _refuse_astray(table, xy[:, located], crs, grid, band.label)
        with OpenFiles() as files:
            values = sample(band, pixels, files)
        columns[name] = np.where(np.isfinite(values), values, np.nan)
        if (empty := located & np.isnan(columns[name])).any():
            outside = int((empty & ~grid.holds(pixels)).sum())
            warn(
                f"{table.where(empty)}: {band.label} has no value for {name!r}. {outside:,} rows are outside it, and "
                f"{empty.sum() - outside:,} on nodata."
            )
        if table.has(name) and table.holds_classes(name):  # its codes stand for the words that it replaces
            columns[name] = pd.Categorical(columns[name])
    log.info("%s: %s taken from the rasters.", table.label, listing(columns))
    return replace(table.with_columns(columns), crs=crs)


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
