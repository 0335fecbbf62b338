"""The response's column, checked against its family."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError, listing, suggestion, warn
from ppdist.io.tables.table import MISSING_WORDS, Table
from ppdist.model.families.family import CLASS_LIMIT, Family
from ppdist.model.formula.levels import codes_of, level_number, levels_of, position_of, positions_of
from ppdist.model.formula.parsing import Formula
from ppdist.model.formula.spelling import warn_of_lookalikes
from ppdist.model.formula.transforms import RESPONSES

_COUNT_LIMIT = 1e9  # beyond it, the log likelihood has too few digits left


def response_column(family: Family, name: str, table: Table) -> Array:
    if family.has_classes:
        return table.classes(name)
    advice = "If the column holds classes, use the multinomial family"
    return table.numbers(name, advice + (", or code presence as 1 and 0." if family.name == "binomial" else "."))


def untried(family: Family, outcomes: Sequence[str], table: Table, data: Mapping[str, Array], seen: Array) -> Array:
    """(outcomes, rows): no success out of no trials, which says nothing."""
    if not family.trial_columns:
        return np.zeros_like(seen)
    flags = seen & (data[family.trial_columns[0]] == 0) & np.array([data[name] == 0 for name in outcomes])
    if (flags == seen).all(axis=1).any():
        raise InputError(f"{table.label}: {family.trials!r} is 0 in every row, so nothing was observed.")
    if (rows := flags.any(axis=0)).any():
        warn(f"{table.where(rows)}: dropped {rows.sum():,} rows, in which {family.trials!r} is 0.")
    return flags


def read(formula: Formula, family: Family, table: Table, data: Mapping[str, Array]) -> tuple[Family, Array, Array]:
    """The family with its classes filled in, the response as the likelihood takes it, and the trials."""
    name, values = formula.outcome, data[formula.outcome]
    trials = family.trials_at(data, len(values))
    for column in (name, *formula.covariates):
        if data[column].dtype == object:
            warn_of_lookalikes(data[column], column, "classes" if column == name else "levels", table.where)
            _warn_of_missing_words(column, table, data[column])
    if family.gaussian:
        return family, _transformed(formula, table, values), trials
    if family.has_classes:
        return *_classes(family, name, table, values), trials
    check_counts(family, name, table, values, trials)
    if family.name == "binomial" and (values == trials).all():
        raise InputError(
            f"{table.label}: every trial of {name!r} is a success, a single class. There is nothing to map."
        )
    if not values.any():
        raise InputError(f"{table.label}: {name!r} is 0 at every plot, a single class. There is nothing to map.")
    return family, values, trials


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


def _transformed(formula: Formula, table: Table, values: Array) -> Array:
    response = RESPONSES[formula.transform]
    with np.errstate(all="ignore"):
        transformed = response.forward(values)
    if (undefined := ~np.isfinite(transformed)).any():
        raise InputError(
            f"{table.where(undefined)}: {formula.outcome!r} is {values[undefined][0]:g}, but for "
            f"{formula.transform}({formula.outcome}) its values must be {response.domain}."
        )
    return transformed


def check_counts(family: Family, name: str, table: Table, values: Array, trials: Array) -> None:
    if family.name == "binomial":
        _check_successes(family, name, table, values, trials)
    else:
        _check_counts(name, table, values, "For a density, give the count and its --exposure.")


def _check_counts(name: str, table: Table, values: Array, if_fractional: str) -> None:
    faults = {
        "negative. If that stands for a missing value, leave the cell empty.": values < 0,
        f"fractional: it must be a whole number. {if_fractional}".strip(): values != np.round(values),
        f"above {_COUNT_LIMIT:,.0f}. Use the gaussian family, with log({name}).": values > _COUNT_LIMIT,
    }
    for fault, flags in faults.items():
        if flags.any():
            raise InputError(
                f"{table.where(flags)}: {name!r} is {values[flags][0]:.15g}, but a count cannot be {fault}"
            )


def _check_successes(family: Family, name: str, table: Table, values: Array, trials: Array) -> None:
    _check_counts(name, table, values, "For a proportion, give the number of successes and their --trials.")
    _check_counts(str(family.trials), table, trials, "")
    if (excess := values > trials).any():
        advice = "Correct one of them." if family.trials != 1 else "Code presence as 1 and 0, or name the --trials."
        raise InputError(
            f"{table.where(excess)}: {name!r} is {values[excess][0]:.0f}, which is more successes than the "
            f"{trials[excess][0]:.0f} trials. {advice}"
        )


def _classes(family: Family, name: str, table: Table, values: Array) -> tuple[Family, Array]:
    classes = levels_of(values)
    if len(classes) == 1:
        raise InputError(f"{table.label}: {name!r} has a single class, {classes[0]!r}. At least two are needed.")
    if len(classes) > CLASS_LIMIT:
        raise InputError(
            f"{table.label}: {name!r} has {len(classes):,} classes ({listing(classes, most=5)}), and the limit is "
            f"{CLASS_LIMIT}. Merge some, or use another family if these are measurements."
        )
    numbers = [level_number(label) for label in classes]
    if None not in numbers and numbers != codes_of(classes):
        warn(
            f"{table.label}: the classes {listing(classes)} are numbers, but not all are whole ones from 0 to 65,534. "
            "So a map numbers them 1, 2, 3 and so on. If one stands for a missing value, leave those cells empty."
        )
    positions = positions_of(values, classes)
    baseline = np.bincount(positions).argmax() if family.baseline is None else position_of(family.baseline, classes)
    if baseline < 0:
        raise InputError(
            f"The baseline {family.baseline!r} is not a class of {name!r}, which has {listing(classes)}."
            + suggestion(str(family.baseline), classes)
        )
    return replace(family, classes=tuple(classes), baseline=classes[baseline]), positions
