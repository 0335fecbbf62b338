"""The discrete steps of a dynamic model."""

import math
import numbers
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppdist.axes import calendar
from ppdist.core.jit import Array
from ppdist.errors import InputError

_STEP_LIMIT, FURTHEST = 20_000, 10**15
_NUMBER, _MONTH, _DAY = "number", "month", "day"
_UNITS = {
    "year": (_MONTH, 12),
    "quarter": (_MONTH, 3),
    "month": (_MONTH, 1),
    "week": (_DAY, 7),
    "day": (_DAY, 1),
    "hour": (_DAY, 1 / 24),
    "minute": (_DAY, 1 / 1440),
    "second": (_DAY, 1 / 86_400),
}
_ROUNDING = 0.06  # of a step, in times such as 2001.08 for February
_SPARSEST, _FEW = 3, 40  # steps for each that has plots, beyond which a step is not guessed unless they are few


@dataclass(frozen=True)
class Steps:
    unit: str
    size: float
    origin: float = 0.0  # where the first starts, in that unit
    count: int = 0
    slack: float = 1e-6  # a time this much of a step before its start is still in it

    @classmethod
    def chosen(cls, step: Any) -> "Steps":
        """From a user's argument, which it checks."""
        if isinstance(step, numbers.Real) and not isinstance(step, bool) and 0 < float(step) < math.inf:
            return cls(_NUMBER, float(step))
        match = re.fullmatch(rf"([1-9]\d{{0,8}})?\s*({'|'.join(_UNITS)})s?", str(step).strip().lower())
        if not match:
            raise InputError(f"step must be a number above 0, or a period such as 'month' or '5 years', not {step!r}.")
        unit, size = _UNITS[match[2]]
        return cls(unit, size * int(match[1] or 1))

    def fitted_to(self, times: Array, column: str, *, dated: bool) -> "Steps":
        """Periods start where the calendar's do, but weeks on the first plot's day."""
        if dated == (self.unit == _NUMBER):
            wanted = "dates, so step must be a period such as 'month'" if dated else "numbers, so step must be one too"
            raise InputError(f"The times in {column!r} are {wanted}.")
        first = float(self._measure(times.min()))
        grain = math.gcd(int(self.size), 12) if self.unit == _MONTH else min(self.size, 1.0)
        whole = self.unit != _NUMBER or self.size.is_integer()
        return replace(self, origin=grain * math.floor(first / grain + 1e-6) if whole else first)._over(times, column)

    @classmethod
    def found_in(cls, times: Array, column: str, *, dated: bool) -> "Steps":
        """The longest that all of the sorted, distinct times lie on."""
        if not dated:
            found = _on_lattice(times)
        elif (
            np.diff(days := calendar.count_of(_DAY, times)).min() >= 28
            and np.diff(calendar.count_of(_MONTH, times)).all()
        ):
            size = np.gcd.reduce(np.diff(calendar.count_of(_MONTH, times)).astype(int))
            found = cls(_MONTH, float(size)).fitted_to(times, column, dated=True)
        else:
            found = cls(_DAY, np.gcd.reduce(np.round(np.diff(days) * 86_400).astype(int)) / 86_400, days[0], slack=1e-4)
        if found is None or found.index(times[-1]) >= max(_SPARSEST * len(times), _FEW):
            example = "year or --step month" if dated else "1"
            raise InputError(
                f"The times in {column!r} are not evenly spaced, or most of their steps would be empty. Say how long a "
                f"step is, as in --step {example}, or leave --dynamic out."
            )
        return found._over(times, column)

    def _over(self, times: Array, column: str) -> "Steps":
        if (count := int(self.index(times.max())) + 1) < 2:
            raise InputError(f"All times in {column!r} are in one step, so nothing can evolve. Use a shorter step.")
        if count > _STEP_LIMIT:
            raise InputError(f"{column!r} spans {count:,} steps, and the limit is {_STEP_LIMIT:,}. Use a longer step.")
        return replace(self, count=count)

    def _measure(self, times: Any) -> Any:
        return times if self.unit == _NUMBER else calendar.count_of(self.unit, times)

    def index(self, times: Any) -> Array:
        """Of the step that each time is in. Those outside the plots' are negative, or from `count` up."""
        places = np.floor((self._measure(times) - self.origin) / self.size + self.slack)
        return np.clip(places, -FURTHEST, FURTHEST).astype(np.int64)

    def start(self, indices: Any) -> Array:
        at = self.origin + self.size * np.asarray(indices)
        return at if self.unit == _NUMBER else calendar.after(self.unit, at)

    @property
    def length(self) -> float:
        """In the units of the times."""
        return self.size / {_NUMBER: 1, _MONTH: 12, _DAY: 365.25}[self.unit]

    def __str__(self) -> str:
        if self.unit == _NUMBER:
            return f"{self.size:.6g}"
        counts = ((name, self.size / size) for name, (unit, size) in _UNITS.items() if unit == self.unit)
        name, count = next((name, count) for name, count in counts if abs(count - round(count)) < 1e-6 < count)
        return f"{count:.0f} {name}{'s' * (round(count) != 1)}"


def _on_lattice(times: Array) -> Steps | None:
    gaps = np.diff(times)
    if (gaps == np.round(gaps)).all() and gaps.max() < 2**53:
        return Steps(_NUMBER, float(np.gcd.reduce(gaps.astype(np.int64))), float(times[0]))
    for parts in range(1, 13):
        places = np.append(0, np.cumsum(np.round(gaps / gaps.min() * parts)))
        size = (times[-1] - times[0]) / places[-1]
        if np.abs(times - times[0] - size * places).max() < _ROUNDING * size:
            return Steps(_NUMBER, float(size), float(times[0]), slack=2 * _ROUNDING)
    return None
