"""Reading times from a table's column, and from the arguments in which a user lists them."""

import datetime
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ppdist.axes import calendar
from ppdist.axes.clock import MOST_TIMES, Clock
from ppdist.axes.steps import FURTHEST
from ppdist.core.jit import Array
from ppdist.errors import InputError, warn
from ppdist.io.tables import dates, numerals
from ppdist.io.tables.table import Table

# The end of a range is moved back from the start of the next period by this many years, which is about 3 seconds.
_JUST_BEFORE = 1e-7


def read_times(table: Table, name: str) -> tuple[Array, bool]:
    """The times in a column, with NaN where one is missing, and whether they are dates. Dates are given in years."""
    times, dated = _times_in(table, name)
    known = times[np.isfinite(times)]
    if not dated and dates.are_serials(known):
        warn(
            f"{table.label}: {name!r} runs from {known.min():.10g} to {known.max():.10g}, which look like a "
            f"spreadsheet's serial numbers for the dates {dates.from_serial(known.min()).date()} to "
            f"{dates.from_serial(known.max()).date()}. They are used as plain numbers, so time is counted in days. To "
            "work with dates, format those cells as dates."
        )
    return times, dated


def _times_in(table: Table, name: str) -> tuple[Array, bool]:
    """Do the work of `read_times`, without its warning about a column that holds only serial numbers."""
    table.require([name], "for the time")
    column = table.column(name)
    if pd.api.types.is_datetime64_any_dtype(column):
        return calendar.years_of(pd.to_datetime(column, utc=True).dt.tz_localize(None).to_numpy()), True
    cells = np.array([]) if pd.api.types.is_numeric_dtype(column) else table.labels(name)
    texts = [text for text in pd.unique(cells) if text and not numerals.is_missing(text)]
    if dates.are_dates(texts):
        texts = _without_gap_codes(table, name, cells, texts)
    else:
        values = table.numbers(name, "Times are numbers, or dates such as 2020-03-25.")
        if not dates.are_compact(np.unique(values[np.isfinite(values)])):
            return values, False
        cells = np.array([f"{value:.15g}" for value in values], dtype=object)
        texts = [text for text in pd.unique(cells) if text != "nan"]
    return _years_of_dates(table, name, cells, texts), True


def _without_gap_codes(table: Table, name: str, cells: Array, texts: list[str]) -> list[str]:
    """Drop, from the distinct `texts` of a column of dates, the negative numbers such as -9999 that mark gaps."""
    codes = {text: float(text) for text in texts if re.fullmatch(r"-\d+", text)}
    values = table.screen(name).screened(np.array([codes.get(cell, 0.0) for cell in cells]), table.where)
    return [text for text in texts if text not in codes or np.isfinite(values[cells == text][0])]


def _years_of_dates(table: Table, name: str, cells: Array, texts: list[str]) -> Array:
    """Convert a column's `cells` to decimal years. A cell that is not among the distinct `texts` gives NaN."""
    numbers = (text for text in texts if re.fullmatch(r"\d{5}(\.\d+)?", text))
    serials = {text: dates.from_serial(float(text)) for text in numbers if dates.are_serials([float(text)])}
    try:
        moments = dates.parse(text for text in texts if text not in serials)
    except numerals.Unreadable as error:
        raise InputError(f"{table.where(cells == error.cell)}: {name!r} is {error.cell!r}. {error.remedy}") from None
    if serials:
        _warn_of_serials(table, name, pd.Series(cells).isin(serials).to_numpy(), float(next(iter(serials))))
    moments |= serials
    years = dict(zip(moments, calendar.years_of(list(moments.values())).tolist(), strict=True))
    return np.array([years.get(cell, np.nan) for cell in cells])


def _warn_of_serials(table: Table, name: str, rows: Array, first: float) -> None:
    """Say how numbers among dates are read, because old workbooks from a Mac count from 1904 instead."""
    warn(
        f"{table.where(rows)}: {name!r} is {first:.10g}, which is taken as a spreadsheet's serial number for the date "
        f"{dates.from_serial(first).date()}. If that is wrong, format those cells as dates."
    )


def table_of(name: str, cells: list[str], label: str) -> Table:
    """Wrap a list of texts as a table's one column, so that they are read by the same rules as the plots' times."""
    frame = pd.DataFrame({name: cells}, range(1, len(cells) + 1), dtype=object)
    return Table(frame, label, unit="item")


def time_columns(clock: Clock | None, table: Table) -> dict[str, Array]:
    """A table's times as a fitted model takes them, under their column's name. Without a clock, there are none."""
    return {} if clock is None else {clock.column: clock.snapped(times_for(clock, table))}


def times_for(clock: Clock, table: Table) -> Array:
    """Read a table's times on a fitted model's clock.

    If the plots had dates, a plain number is a year or a spreadsheet's serial number.
    """
    times, dated = _times_in(table, clock.column)
    known = np.isfinite(times)
    if clock.dated and not dated and dates.are_serials(times[known]):
        _warn_of_serials(table, clock.column, known, times[known][0])
        times = times.copy()
        times[known] = calendar.years_of([dates.from_serial(number) for number in times[known]])
    # Dates and numbers can be compared only if the numbers could be years.
    numbers = np.array(clock.span) if dated else times[np.isfinite(times)]
    if dated != clock.dated and not ((numbers >= 1000) & (numbers < calendar.LAST_YEAR)).all():
        given_kind, fitted_kind = ("dates", "numbers") if dated else ("numbers", "dates")
        raise InputError(f"{table.label}: the times are {given_kind}, but the plots had {fitted_kind}: {clock}.")
    if clock.steps is not None and (np.abs(clock.steps.index(times[np.isfinite(times)])) == FURTHEST).any():
        raise InputError(f"{table.label}: a time is too many steps from the plots', which have {clock}.")
    far = clock.is_far(times)
    if far.any():
        warn(f"{table.label}: the time {clock.labels(times[far][:1])[0]} is far from the plots', which have {clock}.")
    return times


def chosen_times(clock: Clock | None, times: Any, change: Any) -> tuple[tuple[float, ...], bool]:
    """Return the times of a map or a total, from a user's arguments, and whether the change between them is wanted.

    Without either argument, they are all the steps or times of the plots. A model without a clock has none.
    """
    if clock is None:
        if times is not None or change is not None:
            raise InputError("This model has no time, so it takes neither `times=` nor `change=`. Fit it with `time=`.")
        return (), False
    if change is None:
        chosen = np.unique(clock.between(*clock.span) if times is None else _listed(clock, "times", times))
        if len(chosen) > MOST_TIMES:
            raise InputError(
                f"That is over {MOST_TIMES:,} times, the limit. Choose some with `times=`. The plots have {clock}."
            )
        return tuple(chosen.tolist()), False
    if times is not None:
        raise InputError("Give either `times=`, for a result at each, or `change=`, for the difference between two.")
    chosen = _listed(clock, "change", change)
    if len(chosen) != 2 or not np.ptp(clock.snapped(chosen)):
        steps = ", in different steps" if clock.dynamic else ""
        raise InputError(f"`change=` takes two times{steps}, from and to, not {change!r}. The plots have {clock}.")
    return tuple(chosen.tolist()), True


def _listed(clock: Clock, option: str, given: Any) -> Array:
    """Read the times that were given for an `option`. The range `A..B` stands for all times from A to B."""
    if hasattr(given, "__array__"):
        given = np.atleast_1d(given)
    spans = [_text(item).split("..", 1) for item in _items(given)]
    ends = [end for span in spans for end in span]
    values = times_for(clock, table_of(clock.column, ends, option)) if ends else np.array([])
    if not ends or np.isnan(values).any():
        raise InputError(f"`{option}=` must be times, with none left empty, not {given!r}.")
    parts = np.split(values, np.cumsum([len(span) for span in spans])[:-1])
    times = []
    for span, part in zip(spans, parts, strict=True):
        is_range = len(span) == 2
        times.append(_between(clock, span, part[0], part[1]) if is_range else part)
    return np.concatenate(times)


def _items(given: Any) -> Iterable[Any]:
    """The items of a comma-separated text or of a collection. Anything else is a single item."""
    if isinstance(given, str):
        return given.split(",")
    return given if isinstance(given, Iterable) else [given]


def _between(clock: Clock, texts: list[str], first: float, last: float) -> Array:
    """Expand a range, whose two ends were written as `texts`, into the model's steps or the plots' times.

    A date at the end of the range stands for all of its year, quarter, month or day.
    """
    if clock.dated and ":" not in texts[1]:
        unit, length = dates.period_of(texts[1])
        last = float(calendar.after(unit, calendar.since_epoch(unit, last) + length)) - _JUST_BEFORE
    times = clock.between(first, last)
    if not len(times):
        raise InputError(
            f"{'..'.join(texts)} holds no {'step' if clock.dynamic else 'time'} of the plots, which have {clock}."
        )
    overshoot = max(last - clock.span[1], clock.span[0] - first)
    tolerance = 1.0 if clock.dated else 1e-9  # a range of whole years reaches up to a year beyond the plots' dates
    if not clock.dynamic and overshoot >= tolerance:
        warn(f"{'..'.join(texts)} stands only for the plots' own times, which have {clock}. List forecasts one by one.")
    return times


def _text(item: Any) -> str:
    """Write a time as a user would type it."""
    if isinstance(item, np.datetime64 | datetime.date):
        return str(pd.Timestamp(item))
    return str(item.item() if isinstance(item, np.generic) else item)
