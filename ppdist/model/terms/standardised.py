"""Covariates in units of their own spread at the plots, so that one prior or one kernel can serve them all."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.formula.evaluation import evaluate_numbers, learned_from_json, learned_to_json
from ppdist.model.formula.expression import Category, Column, Factor, Learned
from ppdist.model.formula.levels import positions_of
from ppdist.model.terms.term import Levels

_CONSTANT = 1e-12  # a spread of this size against the mean is only rounding


@dataclass(frozen=True)
class Standardised:
    """A number gives one column with a variance of 1. A category or a basis gives several, whose variances sum to 1.

    A factor that is the same at all plots gives zeros, and so has no effect anywhere.
    """

    factors: Mapping[str, Factor]  # each under its text
    levels: Levels  # those that a site may have
    coded_levels: Levels  # those that have a column each, which are the ones that this term's plots had
    learned: Learned
    names: list[str]  # of the columns
    owners: Array  # (columns,): the number of each one's factor
    centres: Array
    multipliers: Array  # one over the spread

    @classmethod
    def learn(cls, factors: Mapping[str, Factor], levels: Levels, data: Mapping[str, Array]) -> Self:
        learned: Learned = {}
        coded = {name: levels[name] for factor in factors.values() if (name := category_of(factor, levels))}
        by_factor = [_columns(text, factor, levels, coded, learned, data) for text, factor in factors.items()]
        owners = np.repeat(np.arange(len(by_factor)), [len(columns) for columns in by_factor])
        values = np.array([column for columns in by_factor for column in columns.values()])
        values = values[:, np.isfinite(values).all(axis=0)]  # any other plot is refused later, by its line
        centres = values.mean(axis=1) if values.size else np.zeros(len(owners))
        spreads = np.sqrt(np.bincount(owners, values.var(axis=1) if values.size else centres))[owners]
        multipliers = 1 / np.where(spreads > _CONSTANT * np.abs(centres), spreads, np.inf)
        names = [name for columns in by_factor for name in columns]
        frozen = learned_from_json(learned_to_json(learned))
        return cls(factors, levels, coded, frozen, names, owners, centres, multipliers)

    def at(self, data: Mapping[str, Array], rows: int) -> Array:
        """The (columns, rows) values, which are NaN where a factor is not defined."""
        values = np.full((len(self.names), rows), np.nan)
        learned = copy.deepcopy(self.learned)
        for number, (text, factor) in enumerate(self.factors.items()):
            columns = _columns(text, factor, self.levels, self.coded_levels, learned, data)
            for place, column in zip(np.flatnonzero(self.owners == number), columns.values(), strict=False):
                np.subtract(column, self.centres[place], out=values[place])
                with np.errstate(invalid="ignore"):
                    values[place] *= self.multipliers[place]
        return values

    def record(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name).tolist() for name in ("owners", "centres", "multipliers")}
        return {"levels": self.coded_levels, "learned": learned_to_json(self.learned), "names": self.names, **arrays}

    @classmethod
    def restore(cls, factors: Mapping[str, Factor], levels: Levels, record: Mapping[str, Any]) -> Self:
        arrays = (np.array(record[name]) for name in ("owners", "centres", "multipliers"))
        return cls(factors, levels, record["levels"], learned_from_json(record["learned"]), record["names"], *arrays)


def category_of(factor: Factor, levels: Levels) -> str | None:
    """The column that a factor is, if that is a category."""
    return factor.name if isinstance(factor, Category | Column) and factor.name in levels else None


def _columns(
    text: str, factor: Factor, levels: Levels, coded: Levels, learned: Learned, data: Mapping[str, Array]
) -> dict[str, Array]:
    """One factor's raw columns, by their names."""
    name = category_of(factor, levels)
    if name is not None:
        undefined = np.where(positions_of(data[name], levels[name], name) < 0, np.nan, 0.0)
        positions = positions_of(data[name], coded[name])
        return {f"{text}[{level}]": undefined + (positions == k) for k, level in enumerate(coded[name])}
    assert not isinstance(factor, Category)
    values = evaluate_numbers(factor, text, data, learned, categories=levels)
    if isinstance(values, dict):
        return {f"{text}[{key}]": column for key, column in values.items()}
    return {text: values}
