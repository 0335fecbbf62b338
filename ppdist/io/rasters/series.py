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
from ppdist.io.rasters.sources import Source
from ppdist.io.tables.header import normalised_name
from ppdist.io.tables.times import read_times, table_of

_TIME = r"(-?\d[-\d/:.TQ _]*)\]?"  # a time at the end of a band's name, as in ndvi_2020_06 or ndvi[2020Q2]
_LONGEST = 1.12  # a band holds for at most this multiple of the usual gap, which is just over 31 days to 28
_YEARLY_DAYS = 330  # bands are yearly if their median gap is at least this, which is a year less about a month
_ROUNDING = 1e-8  # times that differ by less are equal; in years, this is a third of a second


@dataclass(frozen=True)
class Series:
    """The bands of one covariate in the order of time. Each holds from its start up to, but not including, its end."""

    name: str
    bands: list[Band]
    starts: Array  # in decimal years if the bands have dates, and else in the units of their numbers
    ends: Array
    labels: list[str]  # each band's time as its name gives it, for messages

    @classmethod
    def find(cls, catalogue: Catalogue, covariate: str) -> "Series | None":
        """Collect a covariate's bands. Return None if it has no bands with times, or has one band for all time."""
        labelled = list(_timed_bands(catalogue, covariate))
        if not labelled:
            return None
        try:
            if catalogue.find(covariate) is not None:
                return None
        except InputError:  # several bands go by the covariate's name, as those of a series may
            pass
        labels = [label.strip().replace("_", "-") for label, _ in labelled]
        times, dated = read_times(table_of("time", labels, f"The bands of {covariate!r}"), "time")
        order = np.argsort(times)
        bands = [labelled[i][1] for i in order]
        gaps = np.diff(times[order])
        if not gaps.all():
            first = int(np.argmin(gaps))
            twins = (band.label for band in bands[first : first + 2])
            raise InputError(f"For {covariate!r}, two bands have the same time: {listing(twins)}. Give only one.")
        bounds = [band.period for band in bands]
        if None in bounds:
            starts, ends = _periods(times[order], dated)
        else:
            declared_starts, declared_ends = np.array(bounds).T
            starts, ends = _declared_periods(declared_starts, declared_ends)
        return cls(covariate, bands, starts, ends, [labels[i] for i in order])

    def which(self, times: Array) -> Array:
        """The number of the band that holds at each time, or -1."""
        numbers = np.searchsorted(self.starts, times + _ROUNDING, side="right") - 1
        return np.where(times < self.ends[numbers] - _ROUNDING, numbers, -1)

    def numbers_for(self, clock: Clock, times: Array) -> Array:
        """The number of the band that holds at each time of a map. A time without a band is refused."""
        numbers = self.which(times)
        labels = clock.labels(times)
        if (numbers < 0).any():
            raise InputError(f"{self.lacking(labels[(numbers < 0).argmax()])} Choose others with `times=`.")
        if clock.steps is None:
            return numbers
        next_band_starts = np.append(self.starts[1:], np.inf)[numbers]
        next_step_starts = clock.steps.start(clock.steps.index(times) + 1)
        # The start of a step may stand for the whole step, and so is ambiguous if another band starts within it.
        is_ambiguous = (next_band_starts < next_step_starts - _ROUNDING) & (times == clock.snapped(times))
        if is_ambiguous.any():
            first = is_ambiguous.argmax()
            warn(
                f"{self.name!r} has several bands in one step, and {labels[first]} takes the first, "
                f"{self.labels[numbers[first]]!r}. For another, give its date in `times=`."
            )
        return numbers

    def lacking(self, time: str) -> str:
        """The sentences of a message which say that no band holds at a time."""
        return f"No band of {self.name!r} holds at the time {time}. It has {listing(self.labels)}."


def _timed_bands(catalogue: Catalogue, covariate: str) -> Iterator[tuple[str, Band]]:
    """Yield the covariate's bands that have a time, each after the text of that time.

    They are the bands named like `ndvi_2020`, and those of a raster named `ndvi` whose descriptions end in times.
    """
    for source in catalogue.sources:
        is_stack = _is_stack_of(source, covariate)
        for band in source.bands:
            names = [source.name] if source.name else [band.source_name, band.description]
            times = (_time_after(covariate, name or "") for name in names)
            time = next(filter(None, times), None)
            if time is None and is_stack:
                match = re.fullmatch(rf"(?:.*?[\s_@\[])??{_TIME}", band.description or "")
                time = match[1] if match else None
            if time is not None:
                yield time, band


def _is_stack_of(source: Source, covariate: str) -> bool:
    """Whether a source has several bands, and is named for the covariate by NAME= or by its file's name."""
    if len(source.bands) < 2:
        return False
    if source.name:
        return normalised_name(source.name) == normalised_name(covariate)
    files = source.bands[0].files()
    return bool(files) and normalised_name(Path(files[0].name).stem) == normalised_name(covariate)


def _time_after(covariate: str, name: str) -> str | None:
    """The time in a name such as `ndvi_2020`, if what comes before it is the covariate's name."""
    splits = ((name[: mark.start()], name[mark.end() :]) for mark in re.finditer(r"[-\s_@.\[]", name))
    matches = (
        re.fullmatch(_TIME, rest) for first, rest in splits if normalised_name(first) == normalised_name(covariate)
    )
    return next((match[1] for match in matches if match), None)


def _declared_periods(starts: Array, ends: Array) -> tuple[Array, Array]:
    """The periods of bands whose raster gives the bounds of its times.

    A summer's composite in a series of years stands for its whole year, as it does without bounds. An end that is
    written as the period's last day, and not as the next period's start, includes that day.
    """
    wide_starts, wide_ends = _periods((starts + ends) / 2, dated=True)
    if (wide_starts <= starts).all() and (ends <= wide_ends).all():
        return wide_starts, wide_ends
    end_days = calendar.since_epoch("day", ends)
    if len(starts) > 1:
        gap = np.median(calendar.since_epoch("day", starts[1:]) - end_days[:-1])
        if 0 < gap <= 1:
            end_days = end_days + gap
    return starts, calendar.after("day", end_days)


def _periods(times: Array, dated: bool) -> tuple[Array, Array]:
    """Infer the start and the end of each band's period from the bands' sorted times.

    Dates a month or more apart fill calendar periods. A lone date holds for a day, and a whole or lone number for one
    unit. Any other band holds until the next, but for little longer than the usual gap.
    """
    calendar_periods = _calendar_periods(times) if dated else None
    if calendar_periods is not None:
        return calendar_periods
    if len(times) == 1 or (not dated and (times == np.round(times)).all()):
        return times, times + (1 / 366 if dated else 1.0)
    next_times = np.append(times[1:], np.inf)
    return times, np.minimum(next_times, times + _LONGEST * np.median(np.diff(times)))


def _calendar_periods(times: Array) -> tuple[Array, Array] | None:
    """The years, or the equal runs of months, that sorted dates stand for. None if they lie too close for that."""
    months = calendar.since_epoch("month", times)
    month_gaps = np.diff(months).astype(int)
    day_gaps = np.diff(calendar.since_epoch("day", times))
    if len(times) == 1:
        # The first of January stands for its year, and the first of another month for that month.
        if calendar.after("month", months)[0] != times[0]:
            return None
        length = 1 if months[0] % 12 else 12
    elif np.diff(months // 12).all() and np.median(day_gaps) >= _YEARLY_DAYS:
        months = months - months % 12
        length = 12
    elif month_gaps.all() and day_gaps.min() >= 28:
        length = np.gcd.reduce(month_gaps)
    else:
        return None
    return calendar.after("month", months), calendar.after("month", months + length)
