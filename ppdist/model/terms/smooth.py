"""`s(elev)`: a curve whose smoothness the plots decide. The options are those of mgcv, but for `cyclic`.

s(elev, k=20)            has up to 20 basis functions, and not 10
s(elev, by=soil)         has a curve for each level of a category, or multiplies the curve by a number
s(aspect, cyclic=360)    repeats itself with this period
"""

import copy
import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.model.formula.evaluation import evaluate_numbers, learned_from_json, learned_to_json
from ppdist.model.formula.expression import Category, Learned
from ppdist.model.formula.levels import positions_of
from ppdist.model.terms.fixed_effects import COEFFICIENT_LIMIT
from ppdist.model.terms.penalised import PenalisedTerm, check_keywords, label_of, size_option
from ppdist.model.terms.splines import SplineBasis
from ppdist.model.terms.standardised import category_of
from ppdist.model.terms.term import Levels, WrittenTerm

_SIZES = 10, 4, 100  # the default, the least and the most, in basis functions: round numbers


@dataclass(frozen=True)
class Smooth(PenalisedTerm):
    """A curve has a mean of zero over its plots, unless it multiplies a number."""

    levels: Levels
    learned: Learned
    basis: SplineBasis
    curve_levels: list[str]  # those of a category `by` that have a curve
    centres: Array  # (curves, basis functions)

    is_reported = False

    @classmethod
    def check(cls, written: WrittenTerm) -> None:
        check_keywords(written, constants=("k", "cyclic"), factors=("by",))
        size_option(written, *_SIZES)
        if len(written.positional_factors) > 1:
            raise InputError(f"{written.text} takes one covariate. For a surface over several, write gp(...).")
        period = written.options.get("cyclic", 1.0)
        if isinstance(period, bool) or not (isinstance(period, numbers.Real) and 0 < float(period) < math.inf):
            raise InputError(f"In {written.text}, cyclic= must be the period, such as 360 for degrees.")

    @classmethod
    def learn(cls, written: WrittenTerm, levels: Levels, data: Mapping[str, Array], rows: int) -> Self:
        learned: Learned = {}
        (text,) = written.positional_factors
        values = _numbers(written, text, levels, learned, data)
        category = _category_by(written, levels)
        curve_levels = [] if category is None else levels[category]
        multipliers = _multipliers(written, levels, curve_levels, learned, data, rows)
        defined = np.isfinite(values) & np.isfinite(multipliers).all(axis=0)  # any other plot is refused later
        if len(np.unique(values[defined])) < 2:
            raise InputError(f"In {written.text}, {text!r} is the same at every plot. Take the term out.")

        size = size_option(written, *_SIZES)
        if "cyclic" in written.options:
            basis = SplineBasis.cyclic(float(written.options["cyclic"]), size)
        else:
            basis = SplineBasis.open_ended(values[defined], size)
        if len(multipliers) * size > COEFFICIENT_LIMIT:
            raise InputError(
                f"{written.text} has more than {COEFFICIENT_LIMIT:,} coefficients. Lower k=, or regroup the category."
            )
        if category is None and written.keyword_factors:  # the number's own slope is then part of the curve
            weights = np.column_stack([np.ones(len(basis.weights)), basis.weights])
            basis = replace(basis, weights=weights)
            centres = np.zeros((1, weights.shape[1]))
        else:
            members = multipliers[:, defined]
            centres = members @ basis(values[defined]).T / members.sum(axis=1, keepdims=True).clip(1)
        frozen = learned_from_json(learned_to_json(learned))
        term = cls(written, _names(written, centres), 1.0, levels, frozen, basis, curve_levels, centres)
        return replace(term, mean_square=float(np.square(term.block(data, rows)[defined]).mean(axis=0).sum()) or 1.0)

    @property
    def periodic_columns(self) -> list[str]:
        return self.columns[:1] if self.basis.is_cyclic else []

    def block(self, data: Mapping[str, Array], rows: int) -> Array:
        learned = copy.deepcopy(self.learned)
        (text,) = self.written.positional_factors
        functions = self.basis(_numbers(self.written, text, self.levels, learned, data))
        multipliers = _multipliers(self.written, self.levels, self.curve_levels, learned, data, rows)
        return np.reshape((functions - self.centres[..., None]) * multipliers[:, None], (-1, rows)).T

    def record(self) -> dict[str, Any]:
        return {
            "mean_square": self.mean_square,
            "learned": learned_to_json(self.learned),
            "knots": self.basis.knots.tolist(),
            "weights": self.basis.weights.tolist(),
            "levels": self.curve_levels,
            "centres": self.centres.tolist(),
        }

    @classmethod
    def restore(cls, written: WrittenTerm, levels: Levels, record: Mapping[str, Any]) -> Self:
        basis = SplineBasis(np.array(record["knots"]), np.array(record["weights"]), "cyclic" in written.options)
        centres = np.array(record["centres"])
        learned = learned_from_json(record["learned"])
        names = _names(written, centres)
        return cls(written, names, record["mean_square"], levels, learned, basis, record["levels"], centres)


def _names(written: WrittenTerm, centres: Array) -> list[str]:
    return [f"{label_of(written)}[{number + 1}]" for number in range(centres.size)]


def _category_by(written: WrittenTerm, levels: Levels) -> str | None:
    """The column of the category that has a curve for each level, if there is one."""
    text = written.keyword_factors.get("by")
    return None if text is None else category_of(written.factors[text], levels)


def _numbers(written: WrittenTerm, text: str, levels: Levels, learned: Learned, data: Mapping[str, Array]) -> Array:
    factor = written.factors[text]
    if isinstance(factor, Category) or category_of(factor, levels):
        raise InputError(f"{written.text} needs numbers, but {text!r} is a category. Write ridge({text}) for that.")
    values = evaluate_numbers(factor, text, data, learned, categories=levels)
    if isinstance(values, dict):
        raise InputError(f"In {written.text}, {text} gives several columns, where one is needed.")
    return np.asarray(values, np.float64)


def _multipliers(
    written: WrittenTerm,
    levels: Levels,
    curve_levels: list[str],
    learned: Learned,
    data: Mapping[str, Array],
    rows: int,
) -> Array:
    """What each curve is multiplied by, as (curves, rows)."""
    if not written.keyword_factors:
        return np.ones((1, rows))
    name = _category_by(written, levels)
    if name is None:
        return _numbers(written, written.keyword_factors["by"], levels, learned, data)[None]
    undefined = np.where(positions_of(data[name], levels[name], name) < 0, np.nan, 0.0)
    return np.asarray(undefined + (np.arange(len(curve_levels))[:, None] == positions_of(data[name], curve_levels)))
