"""The discrete time steps of a dynamic model. Times are plain numbers, or for dates the decimal years of `calendar`."""

import math
import numbers
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppdist.axes import calendar
from ppdist.axes.calendar import SECONDS_PER_DAY
from ppdist.core.jit import Array
from ppdist.errors import InputError

FURTHEST = 10**15  # indices of steps are clipped to this: a round number below 2⁵³, so that floats hold them exactly
_MOST_STEPS = 20_000  # that the plots may span: a round number that bounds the size of a fit

# The units in which steps are measured. Months differ in length, so they cannot be measured in days.
_NUMBER = "number"
_MONTH = "month"
_DAY = "day"
# The periods that a user may name, longest first, each as a unit and a size.
_PERIODS = {
    "year": (_MONTH, 12),
    "quarter": (_MONTH, 3),
    "month": (_MONTH, 1),
    "week": (_DAY, 7),
    "day": (_DAY, 1),
    "hour": (_DAY, 1 / 24),
    "minute": (_DAY, 1 / 1440),
    "second": (_DAY, 1 / SECONDS_PER_DAY),
}
# How many of each unit make one unit of the times, which for dates is a year.
_UNITS_PER_TIME = {_NUMBER: 1, _MONTH: 12, _DAY: 365.25}
_SHORTEST_MONTH = 28  # days

# How far a time may lie from its step, as a share of one. Months written to two decimals of a year, such as 2001.08
# for February, are off by up to 0.005 × 12.
_ROUNDING = 0.06
# The shortest gap between times is tried as up to this many steps, as a year is twelve months.
_MOST_SUBDIVISIONS = 12
# A step is not guessed if it would give more than this many steps for each distinct time, unless they are few in all.
# Both are round numbers.
_MOST_STEPS_PER_TIME = 3
_FEW_STEPS = 40


@dataclass(frozen=True)
class Steps:
    """Consecutive intervals of time, equally long in their unit. Step 0 holds the earliest plot."""

    unit: str  # "number" for times that are not dates, or else "month" or "day"
    size: float  # the length of a step, in that unit
    origin: float = 0.0  # where step 0 starts, in that unit; months and days count from 1970
    count: int = 0  # the number of steps that the plots span, or 0 before the plots are known
    slack: float = 1e-6  # a time this share of a step before the step's start is still in it

    @classmethod
    def chosen(cls, step: Any) -> "Steps":
        """Parse a user's argument: a number above 0, or a period such as "month" or "5 years"."""
        if isinstance(step, numbers.Real) and not isinstance(step, bool) and 0 < float(step) < math.inf:
            return cls(_NUMBER, float(step))
        periods = "|".join(_PERIODS)
        match = re.fullmatch(rf"([1-9]\d{{0,8}})?\s*({periods})s?", str(step).strip().lower())
        if not match:
            raise InputError(
                f"`step=` must be a number above 0, or a period such as 'month' or '5 years', not {step!r}."
            )
        unit, size = _PERIODS[match[2]]
        return cls(unit, size * int(match[1] or 1))

    def fitted_to(self, times: Array, column: str, *, dated: bool) -> "Steps":
        """Lay steps of this size over the plots' times. `column` names those in errors.

        Periods start where the calendar's do, but weeks on the first plot's day. Steps of a whole number start at a
        whole number, and other numeric steps at the first time.
        """
        if dated == (self.unit == _NUMBER):
            kind = "dates" if dated else "numbers"
            wanted = "a period such as 'month'" if dated else "one too"
            raise InputError(f"The times in {column!r} are {kind}, so `step=` must be {wanted}.")
        origin = float(self._in_unit(times.min()))
        if self.unit != _NUMBER or self.size.is_integer():
            alignment = math.gcd(int(self.size), 12) if self.unit == _MONTH else min(self.size, 1.0)
            origin = alignment * math.floor(origin / alignment + 1e-6)
        return replace(self, origin=origin)._counted(times, column)

    @classmethod
    def inferred_from(cls, times: Array, column: str, *, dated: bool) -> "Steps":
        """Infer the longest steps that all of the sorted, distinct times lie on. `column` names those in errors."""
        steps = _steps_of_dates(times, column) if dated else _steps_of_numbers(times)
        if steps is None or steps.index(times[-1]) >= max(_MOST_STEPS_PER_TIME * len(times), _FEW_STEPS):
            example = "`step='year'` or `step='month'`" if dated else "`step=1`"
            raise InputError(
                f"The times in {column!r} are not evenly spaced, or most of their steps would be empty. Say how long a "
                f"step is, as in {example}, or leave `dynamic=True` out."
            )
        return steps._counted(times, column)

    def index(self, times: Any) -> Array:
        """Return the index of the step that holds each time. Outside the plots' span it is below 0, or `count` on."""
        indices = np.floor((self._in_unit(times) - self.origin) / self.size + self.slack)
        return np.clip(indices, -FURTHEST, FURTHEST).astype(np.int64)

    def start(self, indices: Any) -> Array:
        """Return the times at which the steps with these indices start."""
        starts = self.origin + self.size * np.asarray(indices)
        return starts if self.unit == _NUMBER else calendar.after(self.unit, starts)

    @property
    def length(self) -> float:
        """The mean length of a step in the units of the times, which for dates are years."""
        return self.size / _UNITS_PER_TIME[self.unit]

    def __str__(self) -> str:
        """Write a step as a number, or in the longest period that divides it, such as "2 weeks"."""
        if self.unit == _NUMBER:
            return f"{self.size:.6g}"
        counts = ((name, self.size / size) for name, (unit, size) in _PERIODS.items() if unit == self.unit)
        name, count = next((name, count) for name, count in counts if abs(count - round(count)) < 1e-6 < count)
        plural = "" if round(count) == 1 else "s"
        return f"{count:.0f} {name}{plural}"

    def _counted(self, times: Array, column: str) -> "Steps":
        """Fill in the number of steps that the times span, and refuse too few or too many."""
        count = int(self.index(times.max())) + 1
        if count < 2:
            raise InputError(f"All times in {column!r} are in one step, so nothing can evolve. Use a shorter `step=`.")
        if count > _MOST_STEPS:
            raise InputError(
                f"{column!r} spans {count:,} steps, and the limit is {_MOST_STEPS:,}. Use a longer `step=`."
            )
        return replace(self, count=count)

    def _in_unit(self, times: Any) -> Any:
        return times if self.unit == _NUMBER else calendar.since_epoch(self.unit, times)


def _steps_of_dates(times: Array, column: str) -> Steps:
    """Return steps of whole months if all the dates are at least a month apart, and otherwise of whole seconds."""
    days = calendar.since_epoch(_DAY, times)
    day_gaps = np.diff(days)
    month_gaps = np.diff(calendar.since_epoch(_MONTH, times))
    if day_gaps.min() >= _SHORTEST_MONTH and month_gaps.all():
        months = np.gcd.reduce(month_gaps.astype(int))
        return Steps(_MONTH, float(months)).fitted_to(times, column, dated=True)
    seconds = np.gcd.reduce(np.round(day_gaps * SECONDS_PER_DAY).astype(int))
    # A step may be as short as a second, so the rounding of days needs more than the usual slack.
    return Steps(_DAY, seconds / SECONDS_PER_DAY, days[0], slack=1e-4)


def _steps_of_numbers(times: Array) -> Steps | None:
    """Return the longest steps that the times lie on, exactly or up to rounding, or None if there are none."""
    gaps = np.diff(times)
    if (gaps == np.round(gaps)).all() and gaps.max() < 2**53:
        return Steps(_NUMBER, float(np.gcd.reduce(gaps.astype(np.int64))), float(times[0]))
    for subdivisions in range(1, _MOST_SUBDIVISIONS + 1):
        indices = np.append(0, np.cumsum(np.round(gaps / gaps.min() * subdivisions)))
        size = (times[-1] - times[0]) / indices[-1]
        if np.abs(times - times[0] - size * indices).max() < _ROUNDING * size:
            return Steps(_NUMBER, float(size), float(times[0]), slack=2 * _ROUNDING)
    return None
