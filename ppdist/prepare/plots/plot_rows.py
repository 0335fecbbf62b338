"""The columns that a model reads of a table of plots, in the rows that it can use."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ppdist.core.jit import Array
from ppdist.errors import InputError, listing, warn
from ppdist.io.tables.table import Table
from ppdist.io.tables.times import read_times
from ppdist.model.families.family import Family
from ppdist.model.formula.expression import Category, Column
from ppdist.model.formula.parsing import Formula
from ppdist.model.parts import Parts


@dataclass(frozen=True)
class PlotRows:
    """The rows that at least one outcome can use."""

    table: Table  # those rows, for messages that name them
    data: dict[str, Array]  # each column that the model reads
    seen: Array  # (outcomes, rows): where each outcome has a value, and all that its formula needs
    regions: Array | None  # the label of each row's region, if the model has regions
    time: str | None  # the name of the column of times, if the model has one
    dated: bool  # whether the times are dates

    def where(self, keep: Array) -> "PlotRows":
        """Only the flagged rows."""
        data = {name: values[keep] for name, values in self.data.items()}
        regions = None if self.regions is None else self.regions[keep]
        return replace(self, table=self.table.rows(keep), data=data, seen=self.seen[:, keep], regions=regions)


def read(chosen: Parts, table: Table, time: str | None = None) -> PlotRows:
    """Read the model's columns, and drop the rows that no outcome can use. `time` names a column."""
    formulas = chosen.formulas
    family = chosen.family
    regions = chosen.kernel.region_column
    times = {}
    dated = False
    if time is not None:
        if any(table.is_same(name, time) for name in table.coords):
            raise InputError(f"{time!r} is both the time and a coordinate. Name the coordinates with `coords=`.")
        times[time], dated = read_times(table, time)
    columns = _read_columns(chosen, table, times)
    # The columns that every outcome needs. Noise and a first part go with only one outcome.
    shared = [*table.coords, *family.trial_columns, *times, *chosen.noise.plot_columns]
    shared += [name for formula in chosen.all_formulas[len(formulas) :] for name in formula.columns]
    region_labels = None
    if regions:
        table.require([regions], "for the regions")
        region_labels = table.classes(regions)
        columns.setdefault(regions, region_labels)  # the column may be a numeric covariate as well
        shared.append(regions)
    seen = _complete_rows(formulas, shared, table, columns)
    seen &= ~_untried_rows(formulas, family, table, columns, seen)
    return PlotRows(table, columns, seen, region_labels, time, dated).where(np.asarray(seen.any(axis=0)))


def read_coordinates(table: Table) -> dict[str, Array]:
    """The two columns of coordinates, in the rows that have both."""
    xy = table.coordinates()
    complete = np.isfinite(xy).all(axis=0)
    if not complete.any():
        raise InputError(f"{table.label} has no row with both coordinates.")
    return dict(zip(table.coords, xy[:, complete], strict=True))


def _read_columns(chosen: Parts, table: Table, times: dict[str, Array]) -> dict[str, Array]:
    """The coordinates, any times, the trials and the formulas' columns. Their order is part of a store's digest."""
    formulas = chosen.all_formulas
    family = chosen.family
    for formula in formulas:
        if formula.outcome in table.coords:
            raise InputError(
                f"{formula.outcome!r} is both the response and a coordinate. Name the coordinates with `coords=`."
            )
    columns = dict(zip(table.coords, table.coordinates(), strict=True)) | times
    for number, formula in enumerate(formulas):
        table.require(formula.columns, "for the formula")
        table.require(family.trial_columns, "for the trials")
        if number < len(chosen.formulas):
            columns[formula.outcome] = family.of_outcome(number).read_response(table, formula.outcome)
        columns |= {name: table.numbers(name) for name in [*formula.offset_columns, *family.trial_columns]}
    table.require(chosen.noise.plot_columns, "for the noise")
    columns |= {name: table.numbers(name) for name in chosen.noise.plot_columns}
    covariates = [name for formula in formulas for name in formula.covariates]
    for name in covariates:
        if name not in columns:
            # If any formula needs numbers, another's C() takes its levels from those.
            is_category = all(_is_category(name, formula, table) for formula in formulas if name in formula.covariates)
            columns[name] = table.covariate(name, as_category=is_category)
    groupings = [name for formula in formulas for name in formula.group_columns if name not in columns]
    return columns | {name: table.classes(name) for name in groupings}


def _is_category(name: str, formula: Formula, table: Table) -> bool:
    """Whether the formula has this column inside C(), or has it bare while the table holds classes in it."""
    factors = formula.factors.values()
    declared = any(isinstance(factor, Category) and factor.name == name for factor in factors)
    return declared or (Column(name) in factors and table.holds_classes(name))


def _complete_rows(
    formulas: Sequence[Formula], shared: Sequence[str], table: Table, columns: Mapping[str, Array]
) -> Array:
    """(outcomes, rows) flags of where an outcome has all that it needs. Rows that are lost get a warning."""
    missing = {name: pd.isna(values) for name, values in columns.items()}
    complete = []
    for formula in formulas:
        needed = {*shared, *formula.columns}
        seen = ~np.any([missing[name] for name in needed], axis=0)
        if not seen.any():
            with_gaps = listing(name for name, flags in missing.items() if name in needed and flags.any())
            row = f"row for {formula.outcome!r}" if len(formulas) > 1 else "row"
            cause = f" Values are missing in {with_gaps}." if with_gaps else ""
            raise InputError(f"{table.label} has no complete {row}.{cause}")
        complete.append(seen)
    dropped = ~np.any(complete, axis=0)
    if dropped.any():
        with_gaps = listing(name for name, flags in missing.items() if flags[dropped].any())
        warn(
            f"{table.label}: dropped {dropped.sum():,} of {len(dropped):,} rows, which have missing values in "
            f"{with_gaps}."
        )
    for formula, seen in zip(formulas, complete, strict=True):
        unused = ~dropped & ~seen & ~missing[formula.outcome]
        if unused.any():
            warn(f"{table.where(unused)}: {formula.outcome!r} is not used there: one of its covariates is missing.")
    return np.array(complete)


def _untried_rows(
    formulas: Sequence[Formula], family: Family, table: Table, columns: Mapping[str, Array], seen: Array
) -> Array:
    """(outcomes, rows) flags of no success out of no trials, which says nothing. Those rows get a warning."""
    if not family.trial_columns:
        return np.zeros_like(seen)
    trials = family.trial_columns[0]
    no_success = np.array([columns[formula.outcome] == 0 for formula in formulas])
    untried = seen & (columns[trials] == 0) & no_success
    if (untried == seen).all(axis=1).any():
        raise InputError(f"{table.label}: {trials!r} is 0 in every row, so nothing was observed.")
    rows = untried.any(axis=0)
    if rows.any():
        warn(f"{table.where(rows)}: dropped {rows.sum():,} rows, in which {trials!r} is 0.")
    return untried
