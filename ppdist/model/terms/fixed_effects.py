"""The fixed effects: the intercept, covariates, categories, unpenalised bases and their interactions.

They are one term, because the contrasts of a category depend on which other fixed effects the formula has.
"""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ppdist.core.jit import Array
from ppdist.errors import InputError, listing
from ppdist.model.formula import formulaic_api
from ppdist.model.formula.evaluation import evaluate_numbers, learned_from_json, learned_to_json
from ppdist.model.formula.expression import Category, Column, Learned
from ppdist.model.formula.levels import position_of, positions_of
from ppdist.model.naming import INTERCEPT
from ppdist.model.terms.term import Levels, Term, WrittenTerm

COEFFICIENT_LIMIT = 1000  # a round number; the solver's cost grows with its square


@dataclass(frozen=True)
class FixedEffects(Term):
    """Columns that are coded and named as in R, with treatment contrasts for categories, under a flat prior."""

    levels: Levels
    learned: Learned  # the means, SDs and spline knots that its transforms took from the plots

    @classmethod
    def learn(cls, written: WrittenTerm, levels: Levels, data: Mapping[str, Array], rows: int) -> Self:
        learned: Learned = {}
        _, names = _assemble(written, levels, learned, data, rows)
        # The state goes through JSON, so that a fit uses exactly what its store will give back.
        return cls.restore(written, levels, {"learned": learned_to_json(learned), "coefficients": names})

    def block(self, data: Mapping[str, Array], rows: int) -> Array:
        matrix, names = _assemble(self.written, self.levels, copy.deepcopy(self.learned), data, rows)
        if names == self.coefficients:
            return matrix
        if not np.isfinite(matrix).all(axis=1).any():  # with no defined row, a basis has no columns to name
            return np.full((rows, len(self.coefficients)), np.nan)
        raise InputError(f"The formula now gives the columns {listing(names)}, not {listing(self.coefficients)}.")

    @property
    def default_prior(self) -> str:
        return "flat"

    def record(self) -> dict[str, Any]:
        return {"learned": learned_to_json(self.learned), "coefficients": self.coefficients}

    @classmethod
    def restore(cls, written: WrittenTerm, levels: Levels, record: Mapping[str, Any]) -> Self:
        return cls(written, record["coefficients"], levels, learned_from_json(record["learned"]))


def _assemble(
    written: WrittenTerm, levels: Levels, learned: Learned, data: Mapping[str, Array], rows: int
) -> tuple[Array, list[str]]:
    """The matrix and the names of its columns. Transforms that have no state in `learned` yet put theirs there."""
    values: dict[str, Any] = {}
    for text, factor in written.factors.items():
        if isinstance(factor, Category):
            values[text] = _categorical(factor.name, data[factor.name], levels[factor.name], factor.reference)
        elif isinstance(factor, Column) and factor.name in levels:
            values[text] = _categorical(factor.name, data[factor.name], levels[factor.name], reference=None)
        else:
            values[text] = evaluate_numbers(factor, text, data, learned, categories=levels)
    _refuse_too_wide(written.products, values)
    if not written.products:
        return np.empty((rows, 0)), []
    if all(len(product) <= 1 for product in written.products) and all(map(_is_one_column, values.values())):
        return _side_by_side(written.products, values, rows)
    matrix, names = formulaic_api.model_matrix(written.products, values, rows)
    for value in values.values():
        if isinstance(value, pd.Series):  # formulaic codes an unseen level as if it were the reference
            matrix[value.isna().to_numpy()] = np.nan
    return matrix, names


def _is_one_column(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 1


def _side_by_side(
    products: tuple[tuple[str, ...], ...], values: Mapping[str, Array], rows: int
) -> tuple[Array, list[str]]:
    """Main effects of numbers need no coding. Each is copied to a contiguous column, which is what a map reads."""
    names = [product[0] if product else INTERCEPT for product in products]
    columns = np.empty((len(names), rows))
    for column, product in zip(columns, products, strict=True):
        column[:] = values[product[0]] if product else 1.0
    return columns.T, names


def _categorical(name: str, values: Array, levels: list[str], reference: object) -> pd.Series:
    """A column as a category whose first level is the reference. An unseen level is missing."""
    if reference is not None:
        first = position_of(reference, levels)
        if first < 0:
            raise InputError(f"{reference!r} is not a level of {name!r}, which has {listing(levels)}.")
        levels = [levels[first], *levels[:first], *levels[first + 1 :]]
    return pd.Series(pd.Categorical.from_codes(positions_of(values, levels, name), levels))


def _refuse_too_wide(products: tuple[tuple[str, ...], ...], values: Mapping[str, Any]) -> None:
    widths = {text: _least_width(value) for text, value in values.items()}
    if sum(math.prod(widths[text] for text in product) for product in products) > COEFFICIENT_LIMIT:
        raise InputError(
            f"The formula has more than {COEFFICIENT_LIMIT:,} coefficients, the limit. Take an interaction out, "
            "or regroup a category."
        )


def _least_width(value: Any) -> int:
    """The fewest columns that a factor gives. A category gives one more where it needs no reference level."""
    if isinstance(value, pd.Series):
        return len(value.cat.categories) - 1
    return len(value) if isinstance(value, dict) else 1
