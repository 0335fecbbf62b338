"""The design matrix of a formula, with its transforms and category levels frozen at the plots."""

import copy
import json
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
from ppdist.model import expression
from ppdist.model.expression import Category, Column, Learned
from ppdist.model.formula import Formula, parse_formula

COEFFICIENT_LIMIT = 1000


@dataclass(frozen=True)
class Design:
    """Covariates come as arrays of numbers, or for a category of numbers or text."""

    formula: Formula
    levels: dict[str, list[str]]  # of each column that is a category
    learned: Learned
    coefficients: list[str]

    @classmethod
    def learn(cls, formula: Formula, data: Mapping[str, Array], rows: int) -> "Design":
        declared = {factor.name for factor in formula.factors.values() if isinstance(factor, Category)}
        levels = {
            name: sorted(set(_labels(data[name])[0]), key=_level_order)
            for name in formula.covariates
            if name in declared or data[name].dtype == object
        }
        for name, found in levels.items():
            if not 2 <= len(found) <= COEFFICIENT_LIMIT:
                raise InputError(
                    f"The category {name!r} needs 2 to {COEFFICIENT_LIMIT:,} levels, but has {len(found):,}: "
                    f"{listing(found, most=5)}. Take it out of the formula, or regroup it."
                )
        learned: Learned = {}
        names = cls(formula, levels, learned, [])._assemble(data, rows, learned)[1]
        return cls(formula, levels, _decode(_encode(learned)), names)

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

    def _assemble(self, data: Mapping[str, Array], rows: int, learned: Learned) -> tuple[Array, list[str]]:
        values = {text: self._factor(text, data, learned) for text in self.formula.factors}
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
        if categories := [name for name in expression.columns_of(factor) if name in self.levels]:
            raise InputError(f"{text} needs numbers, but {categories[0]!r} is a category.")
        try:
            return expression.evaluate(factor, data, learned, text)
        except (ValueError, TypeError, IndexError, FormulaicError) as error:
            raise InputError(f"{text} cannot be computed: {error}") from None

    def _category(self, name: str, reference: object, values: Array) -> pd.Series:
        levels = self.levels[name]
        if reference is not None:
            if _label(reference) not in levels:
                raise InputError(f"{reference!r} is not a level of {name!r}, which has {listing(levels)}.")
            levels = sorted(levels, key=lambda level: level != _label(reference))
        labels, codes = _labels(values)
        return pd.Series(pd.Categorical.from_codes(pd.Index(levels).get_indexer(labels)[codes], levels))

    def to_record(self) -> dict[str, Any]:
        return {
            "formula": self.formula.text,
            "levels": self.levels,
            "learned": _encode(self.learned),
            "coefficients": self.coefficients,
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Design":
        learned = _decode(record["learned"])
        return cls(parse_formula(record["formula"]), record["levels"], learned, record["coefficients"])


def _encode(learned: Learned) -> Any:
    return json.loads(json.dumps(learned, default=lambda array: {"array": array.tolist()}))


def _decode(value: Any) -> Any:
    """Restore what JSON lacks: arrays, and the whole-number keys under which `poly` keeps its state."""
    if not isinstance(value, dict):
        return value
    if list(value) == ["array"]:
        return np.array(value["array"])
    return {int(key) if key.isdecimal() else key: _decode(item) for key, item in value.items()}


def level_number(level: object) -> float | None:
    """The number that a level stands for, if it stands for one."""
    try:
        number = float(level)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return None
    return number if np.isfinite(number) and "_" not in str(level) else None


def _label(value: object) -> str:
    """One spelling for a level, so that "3" in a table and 3.0 in a raster are the same class."""
    number = None if isinstance(value, bool | np.bool_) else level_number(value)
    if number is None:
        return str(value)
    return str(int(number)) if number.is_integer() else f"{number:.7g}"  # as much as a float32 raster keeps


def _labels(values: Array) -> tuple[list[str], Array]:
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return [_label(value) for value in distinct], codes


def _level_order(level: str) -> tuple[bool, float, str]:
    number = level_number(level)
    return number is None, number or 0.0, level
