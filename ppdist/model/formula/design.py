"""The design matrix of a formula, with its transforms and category levels frozen at the plots."""

import copy
import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from ppdist.core.jit import Array
from ppdist.errors import InputError, listing
from ppdist.model.formula import expression
from ppdist.model.formula.expression import Category, Column, Expression, Learned
from ppdist.model.formula.levels import levels_of, position_of, positions_of
from ppdist.model.formula.parsing import Formula

_COEFFICIENT_LIMIT = 1000
FAR_OUTSIDE = "have a covariate far outside the plots' range. Check its units. If it marks gaps, give --nodata."


@dataclass(frozen=True)
class Design:
    """Covariates come as arrays of numbers, or for a category of numbers or text."""

    formula: Formula
    levels: dict[str, list[str]]  # of each column that is a category
    ranges: dict[str, list[float]]  # of each other column, at the plots
    learned: Learned
    coefficients: list[str]

    @classmethod
    def learn(cls, formula: Formula, data: Mapping[str, Array], rows: int) -> "Design":
        declared = {factor.name for factor in formula.factors.values() if isinstance(factor, Category)}
        levels = {
            name: levels_of(data[name]) for name in formula.covariates if name in declared or data[name].dtype == object
        }
        for name, found in levels.items():
            if not 2 <= len(found) <= _COEFFICIENT_LIMIT:
                raise InputError(
                    f"The category {name!r} needs 2 to {_COEFFICIENT_LIMIT:,} levels, but has {len(found):,}: "
                    f"{listing(found, most=5)}. Take it out of the formula, or regroup it."
                )
        ranges = {
            name: [float(data[name].min()), float(data[name].max())]
            for name in formula.covariates
            if name not in levels
        }
        if "Intercept" in formula.covariates:
            raise InputError("A covariate may not be named 'Intercept'. Rename the column.")
        learned: Learned = {}
        draft = cls(formula, levels, ranges, learned, [])
        names = draft._assemble(data, rows, learned)[1]
        draft._offset(data, rows, learned)
        return cls(formula, levels, ranges, learned_from_json(learned_to_json(learned)), names)

    def coefficients_of(self, name: str) -> list[str]:
        """Those of the terms that are this one factor, or a function of this one column."""
        texts = [
            text
            for text, factor in self.formula.factors.items()
            if "".join(text.split()) == "".join(name.split()) or set(expression.columns_of(factor)) == {name}
        ]
        pattern = "|".join(rf"{re.escape(text)}(\[((?!\]:).)*\])?" for text in texts)
        return [coefficient for coefficient in self.coefficients if re.fullmatch(pattern, coefficient)]

    def far_outside(self, data: Mapping[str, Array], rows: int) -> Array:
        """Rows with a covariate beyond the plots' range by more than twice that range's width."""
        flags = np.zeros(rows, dtype=bool)
        for name, (low, high) in self.ranges.items():
            flags |= np.abs(data[name] - (low + high) / 2) > 2.5 * (high - low)
        return flags

    def matrix(self, data: Mapping[str, Array], rows: int) -> Array:
        """(rows, coefficients). A row with an unseen level or an undefined transform is not finite."""
        if not rows:
            return np.empty((0, len(self.coefficients)))
        matrix, names = self._assemble(data, rows, copy.deepcopy(self.learned))
        if names == self.coefficients:
            return matrix
        if not np.isfinite(matrix).all(axis=1).any():  # with no defined row, a basis has no columns to name
            return np.full((rows, len(self.coefficients)), np.nan)
        raise InputError(f"The formula now gives the columns {listing(names)}, not {listing(self.coefficients)}.")

    def offset(self, data: Mapping[str, Array], rows: int) -> Array:
        """The sum of the formula's offsets. It is not finite where one is undefined."""
        return self._offset(data, rows, copy.deepcopy(self.learned))

    def _offset(self, data: Mapping[str, Array], rows: int, learned: Learned) -> Array:
        total = np.zeros(rows)
        for text, inside in self.formula.offsets.items():
            if isinstance(values := self._numbers(text, inside, data, learned), dict):
                raise InputError(f"{text} gives several columns, but an offset is one.")
            with np.errstate(invalid="ignore"):
                total += values
        return total

    def _assemble(self, data: Mapping[str, Array], rows: int, learned: Learned) -> tuple[Array, list[str]]:
        values = {text: self._factor(text, data, learned) for text in self.formula.factors}
        widths = {text: _width(each) for text, each in values.items()}
        if sum(math.prod(widths[text] for text in term) for term in self.formula.terms) > _COEFFICIENT_LIMIT:
            raise InputError(
                f"The formula has more than {_COEFFICIENT_LIMIT:,} coefficients, the limit. Take an interaction out, "
                "or regroup a category."
            )
        intercept = [Factor("1", eval_method="literal")]
        terms = [
            Term([Factor(text, eval_method="lookup") for text in term] or intercept) for term in self.formula.terms
        ]
        if not terms:
            return np.empty((rows, 0)), []
        with np.errstate(all="ignore"):
            built = formulaic.SimpleFormula(terms).get_model_matrix(
                pd.DataFrame(index=pd.RangeIndex(rows)), context=values, output="numpy", na_action="ignore"
            )
        matrix = np.array(built, dtype=np.float64)
        for value in values.values():
            if isinstance(value, pd.Series):  # formulaic codes an unseen level as if it were the reference
                matrix[value.isna().to_numpy()] = np.nan
        return matrix, list(built.model_spec.column_names)

    def _factor(self, text: str, data: Mapping[str, Array], learned: Learned) -> Any:
        factor = self.formula.factors[text]
        if isinstance(factor, Category) or (isinstance(factor, Column) and factor.name in self.levels):
            return self._category(factor.name, getattr(factor, "reference", None), data[factor.name])
        return self._numbers(text, factor, data, learned)

    def _numbers(self, text: str, factor: Expression, data: Mapping[str, Array], learned: Learned) -> Any:
        if categories := [name for name in expression.columns_of(factor) if name in self.levels]:
            raise InputError(f"{text} needs numbers, but {categories[0]!r} is a category.")
        try:
            return expression.evaluate(factor, data, learned, text)
        except (ValueError, TypeError, IndexError, FormulaicError) as error:
            raise InputError(f"{text} cannot be computed: {error}") from None

    def _category(self, name: str, reference: object, values: Array) -> pd.Series:
        levels = self.levels[name]
        if reference is not None:
            if (first := position_of(reference, levels)) < 0:
                raise InputError(f"{reference!r} is not a level of {name!r}, which has {listing(levels)}.")
            levels = [levels[first], *levels[:first], *levels[first + 1 :]]
        return pd.Series(pd.Categorical.from_codes(positions_of(values, levels, name), levels))


def _width(factor: Any) -> int:
    """Its columns, at the least."""
    if isinstance(factor, pd.Series):
        return len(factor.cat.categories) - 1
    return len(factor) if isinstance(factor, dict) else 1


def learned_to_json(learned: Learned) -> Any:
    return json.loads(json.dumps(learned, default=lambda array: {"array": array.tolist()}))


def learned_from_json(value: Any) -> Any:
    """Restore what JSON lacks: arrays, and the whole-number keys under which `poly` keeps its state."""
    if not isinstance(value, dict):
        return value
    if list(value) == ["array"]:
        return np.array(value["array"])
    return {int(key) if key.isdecimal() else key: learned_from_json(item) for key, item in value.items()}
