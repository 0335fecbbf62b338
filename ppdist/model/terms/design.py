"""The design matrix of a formula: its terms side by side, frozen at the plots."""

import copy
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg.gram import slices_of
from ppdist.errors import InputError, listing
from ppdist.model.formula.evaluation import evaluate_numbers, learned_from_json, learned_to_json
from ppdist.model.formula.expression import Category, Learned, columns_of
from ppdist.model.formula.levels import levels_of
from ppdist.model.formula.parsing import Formula
from ppdist.model.naming import INTERCEPT
from ppdist.model.terms.fixed_effects import COEFFICIENT_LIMIT
from ppdist.model.terms.group_effects import GroupEffect, refuse_repeats
from ppdist.model.terms.registry import TERM_KINDS
from ppdist.model.terms.term import Evidence, Levels, Term

# Completes a warning that starts with a number of sites or pixels.
FAR_OUTSIDE = "have a covariate far outside the plots' range. Check its units. If it marks gaps, give `nodata=`."
_FAR_FROM_MIDDLE = 2.5  # widths of the plots' range, and so two widths beyond its ends; a round number


@dataclass(frozen=True)
class Design:
    """One outcome's terms, offsets and group effects, with all that the plots decide about them.

    `data` maps a column's name to its values at `rows` sites: numbers, or for a category numbers or text.
    """

    formula: Formula
    levels: dict[str, list[str]]  # the levels of each covariate that is a category
    ranges: dict[str, list[float]]  # the least and greatest value of each other covariate at the plots
    terms: tuple[Term, ...]  # one for each of `formula.written_terms`, so the fixed effects come first
    offset_learned: Learned  # what transforms inside the offsets took from the plots
    groups: tuple[GroupEffect, ...] = ()  # one for each of `formula.groups`

    @classmethod
    def learn(cls, formula: Formula, data: Mapping[str, Array], rows: int) -> "Design":
        """Make the design from the plots."""
        levels = _find_levels(formula, data)
        numeric = [name for name in formula.covariates if name not in levels]
        ranges = {name: [float(data[name].min()), float(data[name].max())] for name in numeric}
        if INTERCEPT in formula.covariates:
            raise InputError("A covariate may not be named 'Intercept'. Rename the column.")
        terms = tuple(TERM_KINDS[written.kind].learn(written, levels, data, rows) for written in formula.written_terms)
        offset_learned: Learned = {}
        _sum_offsets(formula, levels, offset_learned, data, rows)
        groups = tuple(GroupEffect.learn(written, levels, data, rows) for written in formula.groups)
        refuse_repeats(groups)
        _refuse_shared_names(terms)
        return cls(formula, levels, ranges, terms, learned_from_json(learned_to_json(offset_learned)), groups)

    def informed_by(self, data: Mapping[str, Array], matrix: Array, responses: Array) -> "Design":
        """Show the terms the (any, plots) responses, and each other's columns in this `matrix` at the plots."""
        if len(self.terms) == 1:
            return self
        blocks = [_in_units(term, matrix[:, span].T) for term, span in zip(self.terms, self.term_spans, strict=True)]
        terms = tuple(
            term.informed_by(data, Evidence(np.vstack(blocks[:k] + blocks[k + 1 :]), responses))
            for k, term in enumerate(self.terms)
        )
        return replace(self, terms=terms)

    def covering(self, data: Mapping[str, Array]) -> "Design":
        """The design for sites like all of these plots, of which it was learned from only some.

        A penalised term can predict a level that its own plots lacked, as one with no effect. A fixed effect cannot.
        """
        unpenalised = [*(term for term in self.terms if not term.penalty), *(group.slopes for group in self.groups)]
        fixed = {name for term in unpenalised for name in term.columns}
        levels = {name: own if name in fixed else levels_of(data[name]) for name, own in self.levels.items()}
        terms = tuple(term.restore(term.written, levels, term.record()) for term in self.terms)
        ranges = {name: [float(data[name].min()), float(data[name].max())] for name in self.ranges}
        return replace(self, levels=levels, ranges=ranges, terms=terms)

    @property
    def term_spans(self) -> list[slice]:
        """Each term's columns of the matrix."""
        return slices_of([len(term.coefficients) for term in self.terms])

    @property
    def penalties(self) -> Array:
        """The `Term.penalty` of each column."""
        return np.array([term.penalty for term in self.terms for _ in term.coefficients], np.float64)

    @property
    def coefficients(self) -> list[str]:
        """The names of the matrix's columns."""
        return [name for term in self.terms for name in term.coefficients]

    @property
    def column_sources(self) -> list[str]:
        """What a message calls each column: its coefficient, or for a basis its whole term."""
        return [name if term.is_reported else term.label for term in self.terms for name in term.coefficients]

    @property
    def default_priors(self) -> dict[str, str]:
        """The default prior of each coefficient that is not penalised, under its name."""
        return {name: term.default_prior for term in self.terms if term.default_prior for name in term.coefficients}

    def coefficients_of(self, name: str) -> list[str]:
        """The coefficients of the main effects that `name` stands for: one factor, or all functions of one column."""
        texts = [
            text
            for text, factor in self.formula.factors.items()
            if "".join(text.split()) == "".join(name.split()) or set(columns_of(factor)) == {name}
        ]
        # The factor's text, then perhaps a level in brackets, and no further factor after "]:".
        pattern = "|".join(rf"{re.escape(text)}(\[((?!\]:).)*\])?" for text in texts)
        return [coefficient for coefficient in self.coefficients if re.fullmatch(pattern, coefficient)]

    def matrix(self, data: Mapping[str, Array], rows: int) -> Array:
        """The (rows, coefficients) design matrix. A row with an unseen level or an undefined term is not finite."""
        blocks = self.blocks(data, rows)
        return blocks[0] if len(blocks) == 1 else np.hstack(blocks)  # a lone block is not copied

    def blocks(self, data: Mapping[str, Array], rows: int) -> list[Array]:
        """Each term's part of the `matrix`."""
        if not rows:
            return [np.empty((0, len(term.coefficients))) for term in self.terms]
        return [term.block({name: data[name] for name in term.columns}, rows) for term in self.terms]

    def offset(self, data: Mapping[str, Array], rows: int) -> Array:
        """The sum of the formula's offsets. It is not finite where one is undefined."""
        return _sum_offsets(self.formula, self.levels, copy.deepcopy(self.offset_learned), data, rows)

    def far_outside(self, data: Mapping[str, Array], rows: int) -> Array:
        """Flag the rows with a covariate beyond the plots' range by more than twice that range's width."""
        flags = np.zeros(rows, dtype=bool)
        for name, (low, high) in self.ranges.items():
            flags |= np.abs(data[name] - (low + high) / 2) > _FAR_FROM_MIDDLE * (high - low)
        return flags


def _in_units(term: Term, columns: Array) -> Array:
    """A term's (coefficients, plots) columns, scaled as `Evidence` has them."""
    if term.penalty:
        return np.asarray(columns / term.penalty**0.5)
    return np.asarray(columns / np.where(np.ptp(columns, axis=1) > 0, columns.std(axis=1), np.inf)[:, None])


def _refuse_shared_names(terms: tuple[Term, ...]) -> None:
    for names in ([term.label for term in terms], [name for term in terms[1:] for name in term.coefficients]):
        repeated = [name for name, count in Counter(names).items() if count > 1]
        if repeated:
            raise InputError(f"Two terms of the formula are both {repeated[0]}. Join them, or take one out.")


def _find_levels(formula: Formula, data: Mapping[str, Array]) -> dict[str, list[str]]:
    """The levels of each covariate that is inside C(), or holds text."""
    declared = {factor.name for factor in formula.factors.values() if isinstance(factor, Category)}
    categories = [name for name in formula.covariates if name in declared or data[name].dtype == object]
    levels = {name: levels_of(data[name]) for name in categories}
    for name, labels in levels.items():
        if not 2 <= len(labels) <= COEFFICIENT_LIMIT:
            raise InputError(
                f"The category {name!r} needs 2 to {COEFFICIENT_LIMIT:,} levels, but has {len(labels):,}: "
                f"{listing(labels, most=5)}. Take it out of the formula, or regroup it."
            )
    return levels


def _sum_offsets(formula: Formula, levels: Levels, learned: Learned, data: Mapping[str, Array], rows: int) -> Array:
    total = np.zeros(rows)
    for text, offset in formula.offsets.items():
        values = evaluate_numbers(offset, text, data, learned, categories=levels)
        if isinstance(values, dict):
            raise InputError(f"{text} gives several columns, but an offset is one.")
        with np.errstate(invalid="ignore"):
            total += values
    return total
