"""A covariate that changes with time: its bands, and which of them holds when."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ppdist.axes import calendar
from ppdist.axes.clock import Clock
from ppdist.core.jit import Array
from ppdist.errors import InputError, listing, warn
from ppdist.io.rasters.catalogue import Catalogue
from ppdist.io.rasters.layers import Band
from ppdist.io.tables.header import folded
from ppdist.io.tables.times import read_times, table_of

_TIME = r"(-?\d[-\d/:.TQ _]*)\]?"
_LONGEST = 1.12  # times the usual gap, for which a band may hold: months differ in length


@dataclass(frozen=True)
class Series:
    name: str
    bands: list[Band]
    starts: Array
    ends: Array
    labels: list[str]

    @classmethod
    def find(cls, catalogue: Catalogue, covariate: str) -> "Series | None":
        """None if the covariate has no bands with times, or has one band for all time."""
        if not (found := list(_labelled(catalogue, covariate))):
            return None
        try:
            if catalogue.find(covariate) is not None:
                return None
        except InputError:  # it could be any of them
            pass
        labels = [label.strip().replace("_", "-") for label, _ in found]
        times, dated = read_times(table_of("time", labels, f"The bands of {covariate!r}"), "time")
        order = np.argsort(times)
        if not (gaps := np.diff(times[order])).all():
            twins = (found[i][1].label for i in order[np.argmin(gaps) :][:2])
            raise InputError(f"For {covariate!r}, two bands have the same time: {listing(twins)}. Give only one.")
        bands = [found[i][1] for i in order]
        bounds = [band.period for band in bands]
        starts, ends = _periods(times[order], dated) if None in bounds else _declared_periods(*np.array(bounds).T)
        return cls(covariate, bands, starts, ends, [labels[i] for i in order])

    def which(self, times: Array) -> Array:
        """The number of the band that holds at each time, or -1."""
        numbers = np.searchsorted(self.starts, times + 1e-8, side="right") - 1
        return np.where(times < self.ends[numbers] - 1e-8, numbers, -1)

    def numbers_for(self, clock: Clock, times: Array) -> Array:
        """The same for the times of a map, each of which must have one."""
        numbers, labels = self.which(times), clock.labels(times)
        if (numbers < 0).any():
            raise InputError(f"{self.lacking(labels[(numbers < 0).argmax()])} Choose the --times.")
        if (steps := clock.steps) is not None:
            later = np.append(self.starts[1:], np.inf)[numbers] < steps.start(steps.index(times) + 1) - 1e-8
            if (loose := later & (times == clock.snapped(times))).any():
                warn(
                    f"{self.name!r} has several bands in one step, and {labels[loose.argmax()]} takes the first, "
                    f"{self.labels[numbers[loose.argmax()]]!r}. For another, give its date in --times."
                )
        return numbers

    def lacking(self, time: str) -> str:
        """A message."""
        return f"No band of {self.name!r} holds at the time {time}. It has {listing(self.labels)}."


def _labelled(catalogue: Catalogue, covariate: str) -> Iterator[tuple[str, Band]]:
    """Bands that are named like `ndvi_2020`, and those of a raster named `ndvi` whose descriptions are times."""
    for source in catalogue.sources:
        files = [] if source.name or len(source.bands) == 1 else source.bands[0].files()
        stack = len(source.bands) > 1 and folded(source.name or (files and Path(files[0].name).stem)) == folded(
            covariate
        )
        for band in source.bands:
            names = [source.name] if source.name else [band.source_name, band.description]
            times = [time for name in names if (time := _time_after(covariate, name or ""))]
            if stack and (own := re.fullmatch(rf"(?:.*?[\s_@\[])??{_TIME}", band.description or "")):
                times.append(own[1])
            yield from ((time, band) for time in times[:1])


def _time_after(covariate: str, name: str) -> str | None:
    splits = ((name[: mark.start()], name[mark.end() :]) for mark in re.finditer(r"[-\s_@.\[]", name))
    matches = (re.fullmatch(_TIME, rest) for first, rest in splits if folded(first) == folded(covariate))
    return next((match[1] for match in matches if match), None)


def _declared_periods(starts: Array, ends: Array) -> tuple[Array, Array]:
    """The periods of bands whose raster gives the bounds of its times.

    A summer's composite in a series of years stands for its whole year, as it does without bounds. An end that is
    written as the period's last day, and not as the next period's start, includes that day.
    """
    wide_starts, wide_ends = _periods((starts + ends) / 2, dated=True)
    if (wide_starts <= starts).all() and (ends <= wide_ends).all():
        return wide_starts, wide_ends
    gap = (
        np.median(calendar.count_of("day", starts[1:]) - calendar.count_of("day", ends[:-1])) if starts[1:].size else 0
    )
    return starts, calendar.after("day", calendar.count_of("day", ends) + (gap if 0 < gap <= 1 else 0))


def _periods(times: Array, dated: bool) -> tuple[Array, Array]:
    """A band holds until the next, but for no longer than the usual gap. Those a month or more apart fill a period."""
    if dated:
        months, days = calendar.count_of("month", times), np.diff(calendar.count_of("day", times))
        gaps, on_firsts = np.diff(months).astype(int), calendar.after("month", months) == times
        if len(times) > 1 and np.diff(months // 12).all() and np.median(days) >= 330:
            return calendar.after("month", months - months % 12), calendar.after("month", months - months % 12 + 12)
        if gaps.all() and (days.min() >= 28 if len(gaps) else on_firsts[0]):
            length = np.gcd.reduce(gaps) or (1 if months[0] % 12 else 12)
            return calendar.after("month", months), calendar.after("month", months + length)
    if len(times) == 1 or (not dated and (times == np.round(times)).all()):
        return times, times + (1 / 366 if dated else 1.0)
    return times, np.minimum(np.append(times[1:], np.inf), times + _LONGEST * np.median(np.diff(times)))
