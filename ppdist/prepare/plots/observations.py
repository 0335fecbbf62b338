"""Each outcome's response, design matrix and offset at the plots, checked against its family."""

from collections.abc import Mapping, Sequence

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError, concerning, warn
from ppdist.io.tables.table import MISSING_WORDS, Table
from ppdist.model.families.family import Family
from ppdist.model.formula.parsing import Formula
from ppdist.model.formula.spelling import warn_of_lookalikes
from ppdist.model.observed import Observed
from ppdist.model.terms.design import Design
from ppdist.prepare.plots.plot_rows import PlotRows
from ppdist.prepare.plots.wild_responses import warn_of_wild_responses


def read_outcomes(
    formulas: Sequence[Formula], family: Family, rows: PlotRows
) -> tuple[Family, tuple[Design, ...], list[Observed]]:
    """The family with all that the responses decide, such as its classes, and each outcome's design and arrays."""
    designs = []
    outcomes = []
    for formula, seen in zip(formulas, rows.seen, strict=True):
        table = rows.table.rows(seen)
        data = {name: values[seen] for name, values in rows.data.items()}
        measured = data[formula.outcome]
        trials = family.trials_at(data, len(measured))
        _warn_of_doubtful_labels(formula, table, data)
        family = family.fitted_to(table, formula, measured, trials)
        values = family.encode(formula, measured)
        with concerning("the outcome", formula.outcome if len(formulas) > 1 else None):
            design = Design.learn(formula, data, len(values))
            matrix = _checked_matrix(design, table, data)
            offset = _checked_offset(design, family, table, data)
        outcome = Observed(seen, matrix, offset, values, trials, design.coefficients)
        warn_of_wild_responses(formula, family, outcome, table, measured)
        designs.append(design)
        outcomes.append(outcome)
    return family, tuple(designs), outcomes


def _warn_of_doubtful_labels(formula: Formula, table: Table, data: Mapping[str, Array]) -> None:
    for name in (formula.outcome, *formula.covariates):
        if data[name].dtype == object:
            warn_of_lookalikes(data[name], name, "classes" if name == formula.outcome else "levels", table.where)
            _warn_of_missing_words(name, table, data[name])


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


def _checked_matrix(design: Design, table: Table, data: Mapping[str, Array]) -> Array:
    matrix = design.matrix(data, len(table.frame))
    for name, column in zip(design.coefficients, matrix.T, strict=True):
        undefined = ~np.isfinite(column)
        if undefined.any():
            raise InputError(
                f"{table.where(undefined)}: the term {name!r} is not a finite number there, as with the log of "
                "zero, a division by zero or the scaling of a constant. Change the term, or correct the data."
            )
    return matrix


def _checked_offset(design: Design, family: Family, table: Table, data: Mapping[str, Array]) -> Array:
    offset = design.offset(data, len(table.frame))
    text = " + ".join(design.formula.offsets)
    undefined = ~np.isfinite(offset)
    if undefined.any():
        cells = " and ".join(f"{name!r} is {data[name][undefined][0]:g}" for name in design.formula.offset_columns)
        raise InputError(
            f"{table.where(undefined)}: {cells}, so {text} is not a finite number. "
            "An exposure must be above 0. Correct it, or leave the cell empty."
        )
    if np.ptp(offset) > family.widest_offset:
        raise InputError(
            f"{table.label}: {text} runs from {offset.min():.4g} to {offset.max():.4g}, "
            f"but an offset is on the {family.link} scale. For an area, use `exposure=` or offset(log(...))."
        )
    return offset
