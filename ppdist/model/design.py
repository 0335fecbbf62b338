"""The design matrix of a formula, with its transforms and category levels frozen at the plots."""

import copy
import functools
import json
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
from ppdist.model import expression
from ppdist.model.expression import Category, Column, Learned
from ppdist.model.formula import Formula, parse_formula

COEFFICIENT_LIMIT = 1000
FAR_OUTSIDE = "have a covariate far outside the plots' range. Check its units, and whether nodata is declared."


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
        ranges = {
            name: [float(data[name].min()), float(data[name].max())]
            for name in formula.covariates
            if name not in levels
        }
        if "Intercept" in formula.covariates:
            raise InputError("A covariate may not be named 'Intercept'. Rename the column.")
        learned: Learned = {}
        names = cls(formula, levels, ranges, learned, [])._assemble(data, rows, learned)[1]
        return cls(formula, levels, ranges, _decode(_encode(learned)), names)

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
            if (first := _position(_label(reference), levels)) < 0:
                raise InputError(f"{reference!r} is not a level of {name!r}, which has {listing(levels)}.")
            levels = [levels[first], *levels[:first], *levels[first + 1 :]]
        labels, codes = _labels(values)
        positions = np.array([_position(label, levels) for label in labels])
        return pd.Series(pd.Categorical.from_codes(positions[codes], levels))

    def to_record(self) -> dict[str, Any]:
        return {
            "formula": self.formula.text,
            "levels": self.levels,
            "ranges": self.ranges,
            "learned": _encode(self.learned),
            "coefficients": self.coefficients,
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Design":
        learned = _decode(record["learned"])
        return cls(
            parse_formula(record["formula"]), record["levels"], record["ranges"], learned, record["coefficients"]
        )


def _encode(learned: Learned) -> Any:
    return json.loads(json.dumps(learned, default=lambda array: {"array": array.tolist()}))


def _decode(value: Any) -> Any:
    """Restore what JSON lacks: arrays, and the whole-number keys under which `poly` keeps its state."""
    if not isinstance(value, dict):
        return value
    if list(value) == ["array"]:
        return np.array(value["array"])
    return {int(key) if key.isdecimal() else key: _decode(item) for key, item in value.items()}


@functools.lru_cache(maxsize=4 * COEFFICIENT_LIMIT)
def level_number(level: str) -> float | None:
    """The number that a level stands for, if it stands for one, to the digits that a float32 raster keeps."""
    try:
        number = float({"true": "1", "false": "0"}.get(level.lower(), level))
    except ValueError:
        return None
    if not np.isfinite(number) or "_" in level:
        return None
    return number if number.is_integer() else float(f"{number:.7g}")


def _label(value: object) -> str:
    """A level's text. "3.0" is "3", because one gap turns a column of codes into floats; "1.10" is not "1.1"."""
    return re.sub(r"^(-?\d+)\.0+$", r"\1", str(value))


def _position(label: str, levels: list[str]) -> int:
    """By its text, or else as the one level with the same number, such as "03" for a raster's 3. -1 if neither."""
    if label in levels:
        return levels.index(label)
    number = level_number(label)
    equal = [i for i, level in enumerate(levels) if number is not None and level_number(level) == number]
    return equal[0] if len(equal) == 1 else -1


def _labels(values: Array) -> tuple[list[str], Array]:
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return [_label(value) for value in distinct], codes


def _level_order(level: str) -> tuple[bool, float, str]:
    number = level_number(level)
    return number is None, number or 0.0, level
