"""The rows of a table of plots that can be used, and each outcome's checked arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppdist.core.jit import Array
from ppdist.errors import InputError, concerning, listing, warn
from ppdist.io.tables.table import Table
from ppdist.io.tables.times import read_times
from ppdist.model.families.family import Family
from ppdist.model.formula.design import Design
from ppdist.model.formula.expression import Category, Column
from ppdist.model.formula.parsing import Formula
from ppdist.model.observed import Observed
from ppdist.prepare.covariates import Wanted
from ppdist.prepare.plots import observations
from ppdist.prepare.plots.wild_responses import warn_of_wild_responses


@dataclass(frozen=True)
class PlotRows:
    table: Table
    data: dict[str, Array]
    seen: Array  # (outcomes, rows): where each has a value, and all that its formula needs
    regions: Array | None
    dated: bool  # whether any times are dates


def read(
    formulas: Sequence[Formula], family: Family, regions: str | None, table: Table, time: str | None = None
) -> PlotRows:
    """A row is kept if any outcome can use it."""
    if time is not None and any(table.is_same(name, time) for name in table.coords):
        raise InputError(f"{time!r} is both the time and a coordinate. Name the coordinates with --coords.")
    times, dated = (None, False) if time is None else read_times(table, time)
    columns, in_regions = _read_columns(formulas, family, table, {} if time is None else {time: times}), None
    if regions:  # the column may be a numeric covariate as well
        table.require([regions], "for the regions")
        columns.setdefault(regions, in_regions := table.classes(regions))
    shared = [*table.coords, *family.trial_columns, *filter(None, [regions, time])]
    seen = _complete(formulas, shared, table, columns)
    seen &= ~observations.untried(family, [formula.outcome for formula in formulas], table, columns, seen)
    keep = np.asarray(seen.any(axis=0))
    data = {name: values[keep] for name, values in columns.items()}
    return PlotRows(table.rows(keep), data, seen[:, keep], None if in_regions is None else in_regions[keep], dated)


def needed(formulas: Sequence[Formula], family: Family, regions: str | None, time: str | None) -> Wanted:
    """The columns that rasters could give to the plots."""
    covariates = [*(name for formula in formulas for name in formula.covariates), *filter(None, [regions])]
    others = [*(name for formula in formulas for name in formula.offset_columns), *family.trial_columns]
    factors = (factor for formula in formulas for factor in formula.factors.values())
    categories = [*(factor.name for factor in factors if isinstance(factor, Category)), *filter(None, [regions])]
    wrapped = {name for formula in formulas for name in formula.covariates if name not in formula.bare_columns}
    bare = [name for name in covariates if name not in wrapped and name != regions]
    return Wanted(covariates, others, time, dict.fromkeys(categories, ()), bare)


def read_coordinates(table: Table) -> dict[str, Array]:
    """Of the rows that have both."""
    xy = table.coordinates()
    if not (complete := np.isfinite(xy).all(axis=0)).any():
        raise InputError(f"{table.label} has no row with both coordinates.")
    return dict(zip(table.coords, xy[:, complete], strict=True))


def _read_columns(formulas: Sequence[Formula], family: Family, table: Table, known: dict[str, Any]) -> dict[str, Array]:
    for name in {formula.outcome for formula in formulas} & {*table.coords}:
        raise InputError(f"{name!r} is both the response and a coordinate. Name the coordinates with --coords.")
    columns = dict(zip(table.coords, table.coordinates(), strict=True)) | known
    for formula in formulas:
        table.require([formula.outcome, *formula.covariates, *formula.offset_columns], "for the formula")
        table.require(family.trial_columns, "for the trials")
        columns[formula.outcome] = family.read_response(table, formula.outcome)
        columns |= {name: table.numbers(name) for name in [*formula.offset_columns, *family.trial_columns]}
    for name in (name for formula in formulas for name in formula.covariates if name not in columns):
        # If any formula needs numbers, another's C() takes its levels from those.
        is_category = all(_is_category(name, formula, table) for formula in formulas if name in formula.covariates)
        columns[name] = table.covariate(name, as_category=is_category)
    return columns


def _is_category(name: str, formula: Formula, table: Table) -> bool:
    factors = formula.factors.values()
    declared = any(isinstance(factor, Category) and factor.name == name for factor in factors)
    return declared or (Column(name) in factors and table.holds_classes(name))


def _complete(formulas: Sequence[Formula], shared: list[str], table: Table, columns: dict[str, Array]) -> Array:
    missing, found = {name: pd.isna(values) for name, values in columns.items()}, []
    for formula in formulas:
        needs = {*shared, formula.outcome, *formula.covariates, *formula.offset_columns}
        found.append(~np.any([missing[name] for name in needs], axis=0))
        if not found[-1].any():
            gappy = listing(name for name, flags in missing.items() if name in needs and flags.any())
            row = f"row for {formula.outcome!r}" if len(formulas) > 1 else "row"
            raise InputError(f"{table.label} has no complete {row}." + (gappy and f" Values are missing in {gappy}."))
    keep = np.any(found, axis=0)
    if not keep.all():
        gappy = listing(name for name, flags in missing.items() if flags[~keep].any())
        warn(f"{table.label}: dropped {(~keep).sum():,} of {len(keep):,} rows, which have missing values in {gappy}.")
    for formula, seen in zip(formulas, found, strict=True):
        if (unused := keep & ~seen & ~missing[formula.outcome]).any():
            warn(f"{table.where(unused)}: {formula.outcome!r} is not used there: one of its covariates is missing.")
    return np.array(found)


def outcomes_of(
    formulas: Sequence[Formula], family: Family, rows: PlotRows
) -> tuple[Family, tuple[Design, ...], list[Observed]]:
    """The family with its classes filled in, and each outcome's design and arrays."""
    designs, outcomes = [], []
    for formula, seen in zip(formulas, rows.seen, strict=True):
        table, data = rows.table.rows(seen), {name: values[seen] for name, values in rows.data.items()}
        family, values, trials = observations.read(formula, family, table, data)
        with concerning("the outcome", formula.outcome if len(formulas) > 1 else None):
            designs.append(design := Design.learn(formula, data, len(values)))
            matrix, offset = _design_matrix(design, table, data), _offset(design, family, table, data)
        outcomes.append(Observed(seen, matrix, offset, values, trials, design.coefficients))
        warn_of_wild_responses(formula, family, outcomes[-1], table, data[formula.outcome])
    return family, tuple(designs), outcomes


def _design_matrix(design: Design, table: Table, data: dict[str, Array]) -> Array:
    matrix = design.matrix(data, len(table.frame))
    for name, column in zip(design.coefficients, matrix.T, strict=True):
        if (undefined := ~np.isfinite(column)).any():
            raise InputError(
                f"{table.where(undefined)}: the term {name!r} is not a finite number there, as with the log of "
                "zero, a division by zero or the scaling of a constant. Change the term, or correct the data."
            )
    return matrix


def _offset(design: Design, family: Family, table: Table, data: dict[str, Array]) -> Array:
    offset = design.offset(data, len(table.frame))
    if (undefined := ~np.isfinite(offset)).any():
        found = " and ".join(f"{name!r} is {data[name][undefined][0]:g}" for name in design.formula.offset_columns)
        raise InputError(
            f"{table.where(undefined)}: {found}, so {' + '.join(design.formula.offsets)} is not a finite number. "
            "An exposure must be above 0. Correct it, or leave the cell empty."
        )
    if np.ptp(offset) > family.widest_offset:
        raise InputError(
            f"{table.label}: {' + '.join(design.formula.offsets)} runs from {offset.min():.4g} to {offset.max():.4g}, "
            f"but an offset is on the {family.link} scale. For an area, use --exposure or offset(log(...))."
        )
    return offset
