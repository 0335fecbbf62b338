"""A model's time. Times are numbers, and a date is a year with its fraction, as in `calendar`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppdist.axes import calendar
from ppdist.axes.steps import Steps
from ppdist.core.jit import Array
from ppdist.errors import InputError

# These are round numbers.
MOST_TIMES = 1000  # that one map may have
_LONGEST_RANGE = 100  # durations. At this temporal range, the first and last times have a correlation of 0.97.
_FAR_FROM_MIDDLE = 10.5  # durations, and so ten beyond the plots' first or last time


@dataclass(frozen=True)
class Clock:
    """Which column holds the time, and which times the plots cover."""

    column: str
    dynamic: bool = False  # whether time runs in discrete steps
    steps: Steps | None = None  # those steps; before the plots are known, only if the user chose them
    # The rest is filled in once the plots are known.
    dated: bool = False  # whether the column holds dates
    span: tuple[float, float] = (0.0, 0.0)  # the plots' first and last time
    seen: tuple[float, ...] = ()  # the plots' distinct times, unless there are steps or the times are too many to map

    def fitted_to(self, times: Array, *, dated: bool) -> "Clock":
        """Fill in what follows from the plots' times."""
        distinct = np.unique(times)
        if len(distinct) < 2:
            raise InputError(f"All plots have the same time in {self.column!r}. Leave `time=` out.")
        if not self.dynamic:
            steps = None
        elif self.steps:
            steps = self.steps.fitted_to(distinct, self.column, dated=dated)
        else:
            steps = Steps.inferred_from(distinct, self.column, dated=dated)
        seen = tuple(distinct.tolist()) if steps is None and len(distinct) <= MOST_TIMES else ()
        return replace(self, steps=steps, dated=dated, span=(float(distinct[0]), float(distinct[-1])), seen=seen)

    @property
    def duration(self) -> float:
        return self.span[1] - self.span[0]

    def default_ranges(self, times: Array) -> tuple[float, float]:
        """The ends of the temporal range's default prior: too short for the plots to show, and all but constant."""
        gap = self.steps.length if self.steps else float(np.median(np.diff(np.unique(times))))
        return gap / 2, _LONGEST_RANGE * self.duration

    def snapped(self, times: Any) -> Array:
        """A copy of the times, each moved back to the start of its step if there are steps. Gaps stay NaN."""
        times = np.array(times, dtype=float)
        if self.steps is not None:
            finite = np.isfinite(times)
            times[finite] = self.steps.start(self.steps.index(times[finite]))
        return times

    def between(self, first: float, last: float) -> Array:
        """The starts of the steps from one time to another, or without steps the plots' own times between them."""
        if self.steps is not None:
            start, stop = self.steps.index(np.array([first, last]))
            stop = min(stop, start + MOST_TIMES)  # one more than a map may have is enough to refuse them
            return self.steps.start(np.arange(start, stop + 1))
        if not self.seen:
            raise InputError(
                f"The plots have over {MOST_TIMES:,} distinct times. List those that you want in `times=`."
            )
        return np.array([time for time in self.seen if first <= time <= last])

    def is_far(self, times: Array) -> Array:
        """Flag the times so far from the plots' that a wrong unit is likelier than a forecast."""
        return np.abs(times - sum(self.span) / 2) > _FAR_FROM_MIDDLE * self.duration

    def labels(self, times: Any) -> list[str]:
        """The times as text, for messages and the names of bands."""
        return calendar.written(times) if self.dated else [f"{time:.15g}" for time in times]

    def coordinate(self, times: Any) -> Array:
        """The times as an xarray coordinate: dates, whole numbers if all are whole, or else floats."""
        if self.dated:
            return calendar.dates_of(np.array(times, dtype=float))
        values = np.array(self.labels(times), dtype=float)
        are_whole = (values == np.round(values)).all() and np.abs(values).max() < 2**53
        return values.astype(np.int64) if are_whole else values

    def __str__(self) -> str:
        first, last = self.labels(self.snapped(np.array(self.span)))
        steps = "" if self.steps is None else f" in {self.steps.count:,} steps of {self.steps}"
        return f"{self.column!r} from {first} to {last}{steps}"
