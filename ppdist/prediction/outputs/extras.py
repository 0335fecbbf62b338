"""What a prediction may hold besides its mean, SD, median and 95% interval."""

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from ppdist.errors import InputError, flag, whole_number

_USUAL, _LIMIT = (0.025, 0.5, 0.975), 100


@dataclass(frozen=True)
class Extras:
    quantiles: tuple[float, ...] = _USUAL  # all of them, in order
    exceed: tuple[float, ...] = ()
    keep_draws: int = 0
    outside: bool = False

    @classmethod
    def chosen(cls, draws: int, quantiles: Any, exceed: Any, keep_draws: Any, outside: Any = False) -> "Extras":
        """From a user's arguments, which it checks."""
        asked = _numbers("quantiles", quantiles)
        if wrong := [each for each in asked if not 0 < each < 1]:
            raise InputError(f"quantiles are probabilities between 0 and 1, such as 0.05, not {wrong[0]:g}.")
        if (kept := whole_number("keep_draws", keep_draws, 0)) > draws:
            raise InputError(f"{kept:,} draws cannot be kept, because only {draws:,} are made. Raise --draws.")
        levels = tuple(sorted({*_USUAL, *asked}))
        return cls(levels, _numbers("exceed", exceed), kept, flag("outside", outside))

    @property
    def quantile_names(self) -> list[str]:
        return [f"q{100 * level:.10g}" for level in self.quantiles]

    @property
    def exceed_names(self) -> list[str]:
        return [f"p_above_{threshold:.10g}" for threshold in self.exceed]

    def kept(self, draws: int) -> list[int]:
        """Evenly spread."""
        return [number * draws // self.keep_draws for number in range(self.keep_draws)]


def _numbers(option: str, given: Any) -> tuple[float, ...]:
    items = given.split(",") if isinstance(given, str) else [given] if isinstance(given, numbers.Real) else given
    try:
        found = sorted(
            {float(f"{float(each):.10g}") for each in (items if isinstance(items, Iterable) else items or ())}
        )
        if not all(map(math.isfinite, found)):
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(f"{option} must be finite numbers, not {given!r}.") from None
    if len(found) > _LIMIT:
        raise InputError(f"{option} has {len(found):,} values, and the limit is {_LIMIT}. Use keep_draws for more.")
    return tuple(found)
