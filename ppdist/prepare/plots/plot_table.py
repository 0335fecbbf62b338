"""A user's table of plots, with its gaps declared and the columns added that rasters give."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ppdist.io.missing.nodata import combined, parse_nodata
from ppdist.io.missing.sentinels import Screen
from ppdist.io.tables.table import Table
from ppdist.model.formula.expression import Category
from ppdist.model.frozen import FrozenModel, Nodata
from ppdist.model.parts import Parts
from ppdist.model.training_data import PlotColumns
from ppdist.prepare.covariates import RasterColumns, with_rasters


class PlotTable(NamedTuple):
    table: Table
    time: str | None  # the column of times, spelt as the formula has it if it is also a covariate
    nodata: Nodata  # the values that are declared to mark gaps


def complete_table(
    chosen: Parts, table: Table, rasters: Any, *, spare: bool, nodata: Any, spare_nodata: Any
) -> PlotTable:
    """Give the table all columns that the model needs. The keyword arguments are those of `prepare`."""
    wanted = _wanted_columns(chosen)
    names = [*wanted.covariates, *wanted.others, *(formula.outcome for formula in chosen.formulas)]
    table = table.spelling(names)
    time = _time_column(wanted, table)
    locating = [*table.coords, time] if time else list(table.coords)
    declared = parse_nodata(nodata, names, locating)
    if spare:
        declared = combined(_spare_nodata(spare_nodata, names, locating, table), declared)
    table = table.with_screens(Screen.of(name, declared) for name in declared)
    table = with_rasters(table, rasters, replace(wanted, time=time), spare=spare)
    return PlotTable(table, time, declared)


def table_of_columns(model: FrozenModel, columns: PlotColumns) -> Table:
    """The plots that a model used. Their gaps are already out, so no number among them is taken for one again."""
    table = Table(columns.frame(model), "The plots", "row", model.space.crs, model.coords)
    return table.without_screening(columns.names)


def _wanted_columns(chosen: Parts) -> RasterColumns:
    """The columns that rasters could give to the plots, and how the model uses them."""
    formulas = chosen.all_formulas
    groupings = [name for formula in formulas for name in formula.group_columns]
    covariates = [name for formula in formulas for name in formula.covariates]
    offsets = [name for formula in formulas for name in formula.offset_columns]
    factors = [factor for formula in formulas for factor in formula.factors.values()]
    categories = [factor.name for factor in factors if isinstance(factor, Category)]
    wrapped = {name for formula in formulas for name in formula.covariates if name not in formula.bare_columns}
    regions = [chosen.kernel.region_column] if chosen.kernel.region_column else []
    return RasterColumns(
        covariates=covariates + regions,
        others=offsets + chosen.family.trial_columns + chosen.noise.plot_columns + groupings,
        time=chosen.variation.time_column,
        categories=dict.fromkeys(categories + regions + [name for name in groupings if name not in covariates], ()),
        bare=[name for name in covariates if name not in wrapped and name not in regions],
    )


def _time_column(wanted: RasterColumns, table: Table) -> str | None:
    if wanted.time is None:
        return None
    return next((name for name in wanted.covariates if table.is_same(name, wanted.time)), wanted.time)


def _spare_nodata(spare_nodata: Any, names: Sequence[str], locating: Sequence[str], table: Table) -> Nodata:
    """What is declared for a map's rasters, as far as those give a column that the table lacks."""
    declared = parse_nodata(spare_nodata, [*names, "mask", "zones"], locating)
    return {name: declared[name] for name in names if name in declared and not table.has(name)}
