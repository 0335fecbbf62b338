"""A model's time. Times are numbers, and for dates those of `calendar`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppdist.axes import calendar
from ppdist.axes.steps import Steps
from ppdist.core.jit import Array
from ppdist.errors import InputError

MOST_TIMES = 1000  # of one map
_LONGEST_MEMORY = 100  # spans of the plots' times


@dataclass(frozen=True)
class Clock:
    column: str
    dynamic: bool = False
    steps: Steps | None = None  # of a dynamic model; before the plots are known, only if the user chose them
    # The rest is filled in once the plots are known.
    dated: bool = False
    span: tuple[float, float] = (0.0, 0.0)
    seen: tuple[float, ...] = ()  # the plots' distinct times, unless they are too many to map

    def fitted_to(self, times: Array, *, dated: bool) -> "Clock":
        distinct, steps = np.unique(times), None
        if len(distinct) < 2:
            raise InputError(f"All plots have the same time in {self.column!r}. Leave --time out.")
        if self.dynamic:
            steps = (self.steps.fitted_to if self.steps else Steps.found_in)(distinct, self.column, dated=dated)
        seen = tuple(distinct.tolist()) if steps is None and len(distinct) <= MOST_TIMES else ()
        return replace(self, steps=steps, dated=dated, span=(float(distinct[0]), float(distinct[-1])), seen=seen)

    @property
    def duration(self) -> float:
        return self.span[1] - self.span[0]

    def default_ranges(self, times: Array) -> tuple[float, float]:
        """Of the temporal range: from none that the plots could show, to a process that all but stands still."""
        gap = self.steps.length if self.steps else float(np.median(np.diff(np.unique(times))))
        return gap / 2, _LONGEST_MEMORY * self.duration

    def snapped(self, times: Any) -> Array:
        """In a dynamic model, the start of each one's step."""
        times = np.array(times, dtype=float)
        if self.steps is not None:
            times[np.isfinite(times)] = self.steps.start(self.steps.index(times[np.isfinite(times)]))
        return times

    def between(self, first: float, last: float) -> Array:
        """The steps from one time to another, or else the plots' times there."""
        if self.steps is not None:
            start, stop = self.steps.index(np.array([first, last]))
            return self.steps.start(np.arange(start, min(stop, start + MOST_TIMES) + 1))
        if not self.seen:
            raise InputError(f"The plots have over {MOST_TIMES:,} distinct times. List those that you want in --times.")
        return np.array([time for time in self.seen if first <= time <= last])

    def is_far(self, times: Array) -> Array:
        """True where a wrong unit is likelier than a forecast."""
        return np.abs(times - sum(self.span) / 2) > 10.5 * self.duration

    def labels(self, times: Any) -> list[str]:
        return calendar.written(times) if self.dated else [f"{time:.15g}" for time in times]

    def coordinate(self, times: Any) -> Array:
        """As xarray should show them."""
        values = np.array(times if self.dated else self.labels(times), dtype=float)
        if self.dated:
            return calendar.dates_of(values)
        return (
            values.astype(np.int64) if (values == np.round(values)).all() and np.abs(values).max() < 2**53 else values
        )

    def __str__(self) -> str:
        first, last = self.labels(self.snapped(np.array(self.span)))
        steps = "" if self.steps is None else f" in {self.steps.count:,} steps of {self.steps}"
        return f"{self.column!r} from {first} to {last}{steps}"
