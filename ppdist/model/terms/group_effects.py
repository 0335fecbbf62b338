"""A group effect, frozen at the plots: an intercept or slopes that differ between groups, around a mean of zero.

It is no `Term`, because its block of columns is sparse and its prior has parameters of its own.
"""

import functools
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ppdist.core.jit import Array
from ppdist.errors import InputError, listing
from ppdist.model.formula.groups import WrittenGroup
from ppdist.model.formula.levels import canonical_labels, levels_of
from ppdist.model.naming import INTERCEPT
from ppdist.model.terms.fixed_effects import FixedEffects
from ppdist.model.terms.term import Levels

_SLOPE_LIMIT = 6  # coefficients in one bracket: a round number, at which they have 15 correlations


@dataclass(frozen=True)
class GroupEffect:
    """`data` maps a column's name to its values at `rows` sites."""

    written: WrittenGroup
    slopes: FixedEffects
    # What is taken off each slope's covariate. Beside an intercept, that is its mean at the plots.
    centres: tuple[float, ...]
    mean_squares: tuple[float, ...]  # of what multiplies each coefficient, over the plots
    groups: tuple[tuple[str, ...], ...]  # each group's label in each of the grouping's columns

    @classmethod
    def learn(cls, written: WrittenGroup, levels: Levels, data: Mapping[str, Array], rows: int) -> Self:
        slopes = FixedEffects.learn(written.slopes, levels, data, rows)
        if not 1 <= len(slopes.coefficients) <= _SLOPE_LIMIT:
            raise InputError(
                f"{written.text} must have 1 to {_SLOPE_LIMIT} coefficients, but has {len(slopes.coefficients):,}. "
                f"For a category, write (1 | {written.name}:category)."
            )
        matrix = slopes.block(data, rows)
        is_defined = np.isfinite(matrix).all()  # if not, the plots are refused later, by the line at fault
        matrix = matrix if is_defined else np.zeros(matrix.shape)
        is_slope = np.array(slopes.coefficients) != INTERCEPT
        centres = matrix.mean(axis=0) * is_slope * (not is_slope.all())
        mean_squares = np.square(matrix - centres).mean(axis=0)
        if is_defined and not (mean_squares > 1e-20 * np.square(centres)).all():
            raise InputError(f"A slope in {written.text} is the same at every plot. Take it out of the bracket.")
        labels = [canonical_labels(data[name], levels_of(data[name])) for name in written.columns]
        groups = sorted(set(zip(*labels, strict=True)))
        if len(groups) == 1:
            raise InputError(
                f"Every plot is in the one group {':'.join(groups[0])!r} of {written.name!r}, so nothing tells how "
                f"groups differ. Take {written.text} out of the formula."
            )
        return cls(written, slopes, tuple(centres.tolist()), tuple(mean_squares.tolist()), tuple(groups))

    @property
    def coefficients(self) -> list[str]:
        return self.slopes.coefficients

    @functools.cached_property
    def levels(self) -> dict[str, list[str]]:
        """The labels that the plots had in each of the grouping's columns."""
        by_column = zip(self.written.columns, zip(*self.groups, strict=True), strict=True)
        return {name: list(dict.fromkeys(labels)) for name, labels in by_column}

    def multipliers(self, data: Mapping[str, Array], rows: int) -> Array:
        """The (rows, coefficients) covariates by which a group's coefficients are multiplied."""
        return self.slopes.block({name: data[name] for name in self.slopes.columns}, rows) - self.centres

    def codes(self, data: Mapping[str, Array]) -> Array:
        """The number of each site's group. A new group gets a negative one, which depends only on its labels."""
        combined = np.zeros(len(data[self.written.columns[0]]), np.int64)
        for name in self.written.columns:
            codes, distinct = pd.factorize(data[name], use_na_sentinel=False)
            combined = pd.factorize(combined * len(distinct) + codes)[0]
        examples = np.zeros(combined.max(initial=-1) + 1, int)
        examples[combined] = np.arange(len(combined))
        labels = [canonical_labels(data[name][examples], levels, name) for name, levels in self.levels.items()]
        known = self._numbers
        numbers = [known[group] if group in known else _new_code(group) for group in zip(*labels, strict=True)]
        return np.array(numbers, np.int64)[combined]

    @functools.cached_property
    def _numbers(self) -> dict[tuple[str, ...], int]:
        return {group: number for number, group in enumerate(self.groups)}

    def record(self) -> dict[str, Any]:
        """All that it froze at the plots, as JSON. The keys are part of the stored format."""
        return {
            "slopes": self.slopes.record(),
            "centres": list(self.centres),
            "mean_squares": list(self.mean_squares),
            "groups": [list(group) for group in self.groups],
        }

    @classmethod
    def restore(cls, written: WrittenGroup, levels: Levels, record: Mapping[str, Any]) -> Self:
        slopes = FixedEffects.restore(written.slopes, levels, record["slopes"])
        groups = tuple(tuple(group) for group in record["groups"])
        return cls(written, slopes, tuple(record["centres"]), tuple(record["mean_squares"]), groups)


def refuse_repeats(effects: tuple[GroupEffect, ...]) -> None:
    """Refuse a coefficient that has two effects for the same groups."""
    names = [(frozenset(effect.written.columns), name) for effect in effects for name in effect.coefficients]
    for columns, name in names:
        if names.count((columns, name)) > 1:
            raise InputError(
                f"{name!r} has two effects for the groups of {listing(sorted(columns))}. Write it in one bracket, and "
                "begin any other with '0 +'."
            )


def _new_code(labels: tuple[str, ...]) -> int:
    """A negative hash of 48 bits, which a float64 holds exactly."""
    return -1 - int.from_bytes(hashlib.blake2b(repr(labels).encode(errors="replace"), digest_size=6).digest())
