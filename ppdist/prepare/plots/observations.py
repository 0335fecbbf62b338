"""Each outcome's response, design matrix and offset at the plots, checked against its family."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError, concerning, warn
from ppdist.io.tables.table import MISSING_WORDS, Table
from ppdist.model.families.family import Family
from ppdist.model.formula.parsing import Formula
from ppdist.model.formula.spelling import warn_of_lookalikes
from ppdist.model.noise import Noise, NoiseTerms
from ppdist.model.observed import Observed
from ppdist.model.parts import Parts
from ppdist.model.terms.design import Design
from ppdist.model.training_data import observed_of
from ppdist.prepare.plots.plot_rows import PlotRows
from ppdist.prepare.plots.wild_responses import warn_of_wild_responses


class Outcomes(NamedTuple):
    """The parts that describe the response, with all that the plots decide, and each outcome's arrays."""

    family: Family
    noise: Noise
    designs: tuple[Design, ...]
    observed: list[Observed]


def read_outcomes(chosen: Parts, rows: PlotRows) -> Outcomes:
    family = chosen.family
    noise = _fitted_noise(chosen.noise, rows)
    designs = []
    outcomes = []
    for j, (formula, seen) in enumerate(zip(chosen.formulas, rows.seen, strict=True)):
        table = rows.table.rows(seen)
        data = {name: values[seen] for name, values in rows.data.items()}
        measured = data[formula.outcome]
        _warn_of_doubtful_labels(formula, table, data)
        own = family.of_outcome(j).fitted_to(table, formula, measured, family.trials_at(data, len(measured)))
        family = family.with_outcome(j, own)
        with concerning("the outcome", formula.outcome if len(chosen.formulas) > 1 else None):
            design = Design.learn(formula, data, len(measured))
            outcome = observed_of(design, own, noise, seen, data)
            _check_matrix(design.column_sources, outcome.design, table)
            _check_offset(design, outcome.offset, own, table, data)
            _check_groups(design, outcome, own, table)
            informed = design.informed_by(data, outcome.design, own.linear_components(outcome))
            if informed is not design:
                design = informed
                outcome = observed_of(design, own, noise, seen, data)
        warn_of_wild_responses(formula, own, outcome, table, measured)
        _warn_of_large_errors(noise, outcome)
        designs.append(design)
        outcomes.append(outcome)
    return Outcomes(family, noise, tuple(designs), outcomes)


def _fitted_noise(noise: Noise, rows: PlotRows) -> Noise:
    noise.check_plots(rows.table, rows.data)
    if noise.formula is None:
        return noise.fitted_to(rows.data, None)
    count = len(rows.table.frame)
    design = Design.learn(noise.formula, rows.data, count)
    matrix = design.matrix(rows.data, count)
    _check_matrix(design.coefficients, matrix, rows.table)
    return noise.fitted_to(rows.data, NoiseTerms.learn(design, matrix))


def _check_groups(design: Design, outcome: Observed, family: Family, table: Table) -> None:
    """Refuse slopes that are not defined, and groups that cannot be told from the noise."""
    for effect, at_plots in zip(design.groups, outcome.groups, strict=True):
        _check_matrix(effect.coefficients, at_plots.multipliers, table)
        if family.is_additive and len(effect.groups) == len(outcome.values):
            raise InputError(
                f"{table.label}: each plot is a group of its own in {effect.written.name!r}, so that effect cannot be "
                f"told from the nugget. Take {effect.written.text} out of the formula."
            )


def _warn_of_large_errors(noise: Noise, outcome: Observed) -> None:
    errors = None if outcome.noise is None else outcome.noise.error_variances
    if errors is not None and np.median(errors) > outcome.values.var():
        warn(
            f"The errors in {noise.error_sd!r} are larger than the whole spread of the response. They must be SDs, and "
            "in the response's own units."
        )


def _warn_of_doubtful_labels(formula: Formula, table: Table, data: Mapping[str, Array]) -> None:
    for name in (formula.outcome, *formula.covariates, *formula.group_columns):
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


def _check_matrix(names: Sequence[str], matrix: Array, table: Table) -> None:
    for name, column in zip(names, matrix.T, strict=True):
        undefined = ~np.isfinite(column)
        if undefined.any():
            raise InputError(
                f"{table.where(undefined)}: the term {name!r} is not a finite number there, as with the log of "
                "zero, a division by zero or the scaling of a constant. Change the term, or correct the data."
            )


def _check_offset(design: Design, offset: Array, family: Family, table: Table, data: Mapping[str, Array]) -> None:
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
