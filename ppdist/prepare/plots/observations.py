"""The response's column, checked against its family."""

from collections.abc import Mapping, Sequence

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError, warn
from ppdist.io.tables.table import MISSING_WORDS, Table
from ppdist.model.families.family import Family
from ppdist.model.formula.parsing import Formula
from ppdist.model.formula.spelling import warn_of_lookalikes


def untried(family: Family, outcomes: Sequence[str], table: Table, data: Mapping[str, Array], seen: Array) -> Array:
    """(outcomes, rows): no success out of no trials, which says nothing."""
    if not family.trial_columns:
        return np.zeros_like(seen)
    flags = seen & (data[family.trial_columns[0]] == 0) & np.array([data[name] == 0 for name in outcomes])
    if (flags == seen).all(axis=1).any():
        raise InputError(f"{table.label}: {family.trial_columns[0]!r} is 0 in every row, so nothing was observed.")
    if (rows := flags.any(axis=0)).any():
        warn(f"{table.where(rows)}: dropped {rows.sum():,} rows, in which {family.trial_columns[0]!r} is 0.")
    return flags


def read(formula: Formula, family: Family, table: Table, data: Mapping[str, Array]) -> tuple[Family, Array, Array]:
    """The family with its classes filled in, the response as the likelihood takes it, and the trials."""
    name, values = formula.outcome, data[formula.outcome]
    trials = family.trials_at(data, len(values))
    for column in (name, *formula.covariates):
        if data[column].dtype == object:
            warn_of_lookalikes(data[column], column, "classes" if column == name else "levels", table.where)
            _warn_of_missing_words(column, table, data[column])
    family = family.fitted_to(table, formula, values, trials)
    return family, family.encode(formula, values), trials


def _warn_of_missing_words(name: str, table: Table, labels: Array) -> None:
    """Warn of a level such as "N/A", which may have stood for a gap before the table was converted from text."""
    levels = set(labels)
    if all(len(level) == 2 and level.isupper() for level in levels):
        return  # NA is a code like the others, as for Namibia
    for word in sorted(levels.intersection(MISSING_WORDS)):
        warn(
            f"{table.where(labels == word)}: {name!r} is the text {word!r}, which counts as a class of its own. "
            "If it stands for a missing value, make those cells null."
        )
