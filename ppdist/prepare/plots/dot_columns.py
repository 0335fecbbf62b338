"""The covariates that the dot in a formula stands for: every band of the rasters, or else every other column."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ppdist.errors import InputError, listing, quietly, suggestion, warn
from ppdist.io.rasters.catalogue import Catalogue
from ppdist.io.tables.header import normalised_name
from ppdist.io.tables.table import Table
from ppdist.io.zones.gridless import split_gridless
from ppdist.model.auto.candidates import settled
from ppdist.model.formula import dot
from ppdist.model.formula.aliases import quoted
from ppdist.model.formula.parsing import parse_formula
from ppdist.model.parts import assemble, formula_texts
from ppdist.model.spec import Model
from ppdist.prepare.covariates import RasterColumns, with_rasters
from ppdist.progress import log

_ID_NAME = re.compile(r"(.*_)?(id|fid|oid|objectid|plotid|plot|index|row|cn|fold|key|uuid)|unnamed.*")
# These are round numbers.
_LEAST_PER_LEVEL = 2.0  # plots, on average, below which labels are names of plots and not classes
_COPY_CORRELATION = 0.98  # of the ranks, from which a covariate is probably made from the response
_FEWEST_JUDGED = 20  # plots, below which chance could make a covariate look like either


def with_dots_expanded(model: Model, table: Table, rasters: Any, reserved: Sequence[str] = ()) -> Model:
    """The model with named covariates in place of every dot, which never stands for a `reserved` column."""
    formulas = [parse_formula(text) for text in formula_texts(model)]
    options = {name: getattr(model, name) for name in ("zeros_formula", "noise") if getattr(model, name) is not None}
    right_sides = [formula.right_side for formula in formulas]
    right_sides += [text.strip().removeprefix("~") for text in options.values()]
    if not any(map(dot.has_dot, right_sides)):
        return model

    table, offered, source = _offered(table, rasters, [*_columns_with_a_role(model, table), *reserved])
    by_side = [_wanted(offered, side, table, source) if dot.has_dot(side) else [] for side in right_sides]
    wanted = list(dict.fromkeys(name for names in by_side for name in names))
    usable = _usable(table, wanted)
    _warn_of_suspects(table, usable, [formula.outcome for formula in formulas])
    log.info("The dot stands for %d of %s: %s.", len(usable), source, listing(usable, most=100))

    categories = [name for name in usable if table.holds_classes(name)]
    for number, (side, names) in enumerate(zip(right_sides, by_side, strict=True)):
        if dot.has_dot(side):
            own = [name for name in names if name in usable]
            if not own:
                raise InputError(f"The dot in '~{side}' stands for nothing: none of {source} is left for it.")
            right_sides[number] = dot.expanded(side, own, categories)
    texts = [f"{formula.left_side} ~ {side.strip()}" for formula, side in zip(formulas, right_sides, strict=False)]
    options = {name: f"~ {side.strip()}" for name, side in zip(options, right_sides[len(texts) :], strict=True)}
    with quietly():  # the model has given those once
        return replace(model, formula=texts, **options)


def _columns_with_a_role(model: Model, table: Table) -> list[str]:
    """The columns that the model uses as anything but a covariate."""
    parts = assemble(settled(model))
    names = [*table.coords, *parts.family.trial_columns, *parts.noise.plot_columns, model.time, model.regions]
    for formula in parts.all_formulas:
        names += [formula.outcome, *formula.offset_columns, *formula.group_columns]
    return [name for name in names if name]


def _offered(table: Table, rasters: Any, excluded: Sequence[str]) -> tuple[Table, list[str], str]:
    """The table with all columns that a dot could stand for, their names, and in words where they are from."""
    gridded = None if rasters is None else split_gridless(rasters)[0]
    with quietly():  # the fit gives those of the bands it uses
        bands = Catalogue.of(gridded).covariate_names() if gridded else []
        names = bands or [str(name) for name in table.frame.columns]
        names = [name for name in names if normalised_name(name) not in map(normalised_name, excluded)]
        if bands and names:
            table = with_rasters(table, gridded, RasterColumns(covariates=names, others=(), bare=names))
    return table, names, "the rasters' bands" if bands else f"the columns of {table.label}"


def _wanted(offered: Sequence[str], right_side: str, table: Table, source: str) -> list[str]:
    """Those of the offered columns that the right side neither takes out nor names itself."""
    removed = dot.removed_columns(right_side)
    for name in removed:
        if not table.has(name):
            raise InputError(
                f"The formula takes {name!r} out, but that is none of {source}." + suggestion(name, offered)
            )
    named = parse_formula(f"`{dot.DOT * 2}` ~ {right_side}").covariates
    excluded = {*map(normalised_name, [*removed, *named])}
    return [name for name in offered if normalised_name(name) not in excluded]


def _usable(table: Table, names: Sequence[str]) -> list[str]:
    """Leave out, with a warning, the columns that cannot be covariates."""
    faults = {name: _fault(table, name) for name in names}
    for fault in dict.fromkeys(filter(None, faults.values())):
        warn(f"The dot leaves out {listing(name for name in names if faults[name] == fault)}: {fault}.")
    return [name for name in names if faults[name] is None]


def _fault(table: Table, name: str) -> str | None:
    if "`" in name or not name.strip():
        return "a formula cannot name that"
    table.require([name], "for the dot")
    if pd.api.types.is_datetime64_any_dtype(table.column(name)):
        return "dates are no covariate"
    values = _values(table, name).dropna()
    if values.nunique() < 2:
        return "that has no two different values at the plots"
    if table.holds_classes(name) and len(values) < _LEAST_PER_LEVEL * values.nunique():
        return "nearly every plot has a label of its own there"
    return None


def _values(table: Table, name: str) -> pd.Series:
    with quietly():
        if table.holds_classes(name):
            return pd.Series(table.classes(name))
        advice = f"If it is no covariate, add '- {quoted(name)}' to the formula, and if it holds classes, C(...)."
        return pd.Series(table.numbers(name, advice))


def _warn_of_suspects(table: Table, names: Sequence[str], outcomes: Sequence[str]) -> None:
    table.require(outcomes, "for the formula")
    responses = {outcome: _values(table, outcome) for outcome in outcomes if not table.holds_classes(outcome)}
    for name in names:
        values = _values(table, name)
        remedy = f"The dot takes it as a covariate. To leave it out, add '- {quoted(name)}' to the formula."
        if _ID_NAME.fullmatch(normalised_name(name)) or _counts_rows(values):
            warn(f"{name!r} looks like an ID. {remedy}")
        for outcome in outcomes:
            if _is_copy(values, responses.get(outcome, pd.Series(table.labels(outcome)))):
                warn(f"{name!r} looks like a copy of the response {outcome!r}, which would flatter the fit. {remedy}")


def _counts_rows(values: pd.Series) -> bool:
    """Whether these are whole numbers that rise from row to row, or that are each used once with hardly a gap."""
    if not pd.api.types.is_numeric_dtype(values) or len(values) < _FEWEST_JUDGED:
        return False
    is_dense = np.ptp(values.to_numpy()) < 2 * len(values)
    return bool((values % 1 == 0).all() and values.is_unique and (values.is_monotonic_increasing or is_dense))


def _is_copy(values: pd.Series, response: pd.Series) -> bool:
    """Whether numbers have nearly the response's order, or labels tell its classes without fail."""
    pairs = pd.DataFrame({"values": values, "response": response}).dropna()
    if len(pairs) < _FEWEST_JUDGED or pairs.nunique().min() < 2:
        return False
    if all(map(pd.api.types.is_numeric_dtype, pairs.dtypes)):
        return bool(abs(pairs.corr("spearman").iloc[0, 1]) >= _COPY_CORRELATION)
    return len(pairs.drop_duplicates()) == pairs["values"].nunique() <= len(pairs) / _LEAST_PER_LEVEL
