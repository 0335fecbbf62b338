"""Times from a table's column, or as a user lists them."""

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
    table.require([name], "for the time")
    if pd.api.types.is_datetime64_any_dtype(column := table.column(name)):
        return calendar.years_of(pd.to_datetime(column, utc=True).dt.tz_localize(None).to_numpy()), True
    cells = np.array([]) if pd.api.types.is_numeric_dtype(column) else table.labels(name)
    texts = [text for text in pd.unique(cells) if text and not numerals.is_missing(text)]
    if dates.are_dates(texts):
        codes = {text: float(text) for text in texts if re.fullmatch(r"-\d+", text)}
        values = table.screen(name).screened(np.array([codes.get(cell, 0.0) for cell in cells]), table.where)
        texts = [text for text in texts if text not in codes or np.isfinite(values[cells == text][0])]
    else:
        values = table.numbers(name, "Times are numbers, or dates such as 2020-03-25.")
        if not dates.are_compact(np.unique(values[np.isfinite(values)])):
            return values, False
        cells = np.array([f"{value:.15g}" for value in values], dtype=object)
        texts = [text for text in pd.unique(cells) if text != "nan"]
    numbers = (text for text in texts if re.fullmatch(r"\d{5}(\.\d+)?", text))
    serials = {text: dates.from_serial(float(text)) for text in numbers if dates.are_serials([float(text)])}
    try:
        found = dates.parse(text for text in texts if text not in serials)
    except numerals.Unreadable as error:
        raise InputError(
            f"{table.where(cells == error.args[0])}: {name!r} is {error.args[0]!r}. {error.args[1]}"
        ) from None
    if serials:
        _warn_of_serials(table, name, pd.Series(cells).isin(serials).to_numpy(), float(next(iter(serials))))
    found |= serials
    years = dict(zip(found, calendar.years_of(list(found.values())).tolist(), strict=True))
    return np.array([years.get(cell, np.nan) for cell in cells]), True


def _warn_of_serials(table: Table, name: str, rows: Array, first: float) -> None:
    """Say how numbers among dates are read, because old workbooks from a Mac count from 1904 instead."""
    warn(
        f"{table.where(rows)}: {name!r} is {first:.10g}, which is taken as a spreadsheet's serial number for the date "
        f"{dates.from_serial(first).date()}. If that is wrong, format those cells as dates."
    )


def table_of(name: str, cells: list[str], label: str) -> Table:
    return Table(pd.DataFrame({name: cells}, range(1, len(cells) + 1), dtype=object), label, "item", None, ("", ""))


def times_for(clock: Clock, table: Table) -> Array:
    """A table's times on a fitted model's clock. Beside dates, a number is a year or a spreadsheet's serial number."""
    times, dated = _times_in(table, clock.column)
    known = np.isfinite(times)
    if clock.dated and not dated and dates.are_serials(times[known]):
        _warn_of_serials(table, clock.column, known, times[known][0])
        times = times.copy()
        times[known] = calendar.years_of([dates.from_serial(number) for number in times[known]])
    numbers = np.array(clock.span) if dated else times[np.isfinite(times)]
    if dated != clock.dated and not ((numbers >= 1000) & (numbers < calendar.LAST_YEAR)).all():
        kinds = ("dates", "numbers") if dated else ("numbers", "dates")
        raise InputError(f"{table.label}: the times are {kinds[0]}, but the plots had {kinds[1]}: {clock}.")
    if clock.steps is not None and (np.abs(clock.steps.index(times[np.isfinite(times)])) == FURTHEST).any():
        raise InputError(f"{table.label}: a time is too many steps from the plots', which have {clock}.")
    if (far := clock.is_far(times)).any():
        warn(f"{table.label}: the time {clock.labels(times[far][:1])[0]} is far from the plots', which have {clock}.")
    return times


def chosen_times(clock: Clock | None, times: Any, change: Any) -> tuple[tuple[float, ...], bool]:
    """Those of a map or a total, from a user's arguments; and whether it is of the change between them."""
    if clock is None:
        if times is not None or change is not None:
            raise InputError("This model has no time, so it takes neither times nor change. Fit it with --time.")
        return (), False
    if change is None:
        found = np.unique(clock.between(*clock.span) if times is None else _listed(clock, "times", times))
        if len(found) > MOST_TIMES:
            raise InputError(
                f"That is over {MOST_TIMES:,} times, the limit. Choose some with --times. The plots have {clock}."
            )
        return tuple(found.tolist()), False
    if times is not None:
        raise InputError("Give either times, for a result at each, or change, for the difference between two.")
    if len(found := _listed(clock, "change", change)) != 2 or not np.ptp(clock.snapped(found)):
        steps = ", in different steps" * clock.dynamic
        raise InputError(f"change takes two times{steps}, from and to, not {change!r}. The plots have {clock}.")
    return tuple(found.tolist()), True


def _listed(clock: Clock, option: str, given: Any) -> Array:
    """`A..B` stands for all from one to the other."""
    given = np.atleast_1d(given) if hasattr(given, "__array__") else given
    items = given.split(",") if isinstance(given, str) else given if isinstance(given, Iterable) else [given]
    spans = [_text(item).split("..", 1) for item in items]
    ends = [end for span in spans for end in span]
    if not ends or np.isnan(values := times_for(clock, table_of(clock.column, ends, option))).any():
        raise InputError(f"{option} must be times, with none left empty, not {given!r}.")
    parts = np.split(values, np.cumsum([len(span) for span in spans])[:-1])
    return np.concatenate(
        [_between(clock, span, *part) if span[1:] else part for span, part in zip(spans, parts, strict=True)]
    )


def _between(clock: Clock, texts: list[str], first: float, last: float) -> Array:
    """A date at the end stands for all of its year, quarter, month or day."""
    if clock.dated and ":" not in texts[1]:
        unit, length = dates.period_of(texts[1])
        last = float(calendar.after(unit, calendar.count_of(unit, last) + length)) - 1e-7
    if not len(found := clock.between(first, last)):
        raise InputError(
            f"{'..'.join(texts)} holds no {'step' if clock.dynamic else 'time'} of the plots, which have {clock}."
        )
    if not clock.dynamic and max(last - clock.span[1], clock.span[0] - first) >= (clock.dated or 1e-9):
        warn(f"{'..'.join(texts)} stands only for the plots' own times, which have {clock}. List forecasts one by one.")
    return found


def _text(item: Any) -> str:
    if isinstance(item, np.datetime64 | datetime.date):
        return str(pd.Timestamp(item))
    return str(item.item() if isinstance(item, np.generic) else item)
