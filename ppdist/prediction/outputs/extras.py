"""The options that ask for more than a prediction's mean, SD, median and 95% interval."""

import math
import numbers
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

from ppdist.errors import InputError, flag, whole_number

_USUAL_LEVELS = (0.025, 0.5, 0.975)
_MOST_VALUES = 100  # of quantiles or thresholds: a round number, beyond which the draws themselves serve better


@dataclass(frozen=True)
class Extras:
    """The options of the reducers."""

    quantiles: tuple[float, ...] = _USUAL_LEVELS  # all levels in ascending order, the usual ones included
    exceed: tuple[float, ...] = ()  # thresholds, in ascending order
    keep_draws: int = 0
    outside: bool = False  # whether to count the covariates that are outside the plots' range
    applicability: bool = False

    @property
    def options(self) -> dict[str, Any]:
        """The values by name, of which a map's store holds a digest.

        Each field therefore has the public name of its option, which never changes. A new one must be False, None or
        empty by default, so that it leaves the digests of earlier maps alone.
        """
        return asdict(self)

    @classmethod
    def chosen(
        cls, draws: int, quantiles: Any, exceed: Any, keep_draws: Any, outside: Any = False, applicability: Any = False
    ) -> "Extras":
        """Check a user's arguments for a prediction that makes this many `draws`."""
        levels = _distinct_numbers("quantiles", quantiles)
        for level in levels:
            if not 0 < level < 1:
                raise InputError(f"`quantiles=` takes probabilities between 0 and 1, such as 0.05, not {level:g}.")
        keep_draws = whole_number("keep_draws", keep_draws, 0)
        if keep_draws > draws:
            raise InputError(f"{keep_draws:,} draws cannot be kept, because only {draws:,} are made. Raise `draws=`.")
        return cls(
            quantiles=tuple(sorted({*_USUAL_LEVELS, *levels})),
            exceed=_distinct_numbers("exceed", exceed),
            keep_draws=keep_draws,
            outside=flag("outside", outside),
            applicability=flag("applicability", applicability),
        )


def _distinct_numbers(option: str, given: Any) -> tuple[float, ...]:
    """Sort a user's numbers, rounded to the ten digits that the names of their variables show."""
    try:
        values = sorted({float(f"{float(item):.10g}") for item in _items(given)})
        are_finite = all(map(math.isfinite, values))
    except (TypeError, ValueError):
        are_finite = False
    if not are_finite:
        raise InputError(f"`{option}=` must be finite numbers, not {given!r}.")
    if len(values) > _MOST_VALUES:
        raise InputError(
            f"`{option}=` has {len(values):,} values, and the limit is {_MOST_VALUES}. Use `keep_draws=` for more."
        )
    return tuple(values)


def _items(given: Any) -> Any:
    """The items of a text with commas, of a lone number, of a collection, or of None."""
    if isinstance(given, str):
        return given.split(",")
    if isinstance(given, numbers.Real):
        return [given]
    if isinstance(given, Iterable):
        return given
    return given or ()
