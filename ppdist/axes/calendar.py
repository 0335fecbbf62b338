"""Dates as numbers. A date is held as its year, plus the share of that year that has passed."""

from typing import Any

import numpy as np

from ppdist.core.jit import Array

LAST_YEAR = 9999


def _year_starts(years: Array) -> tuple[Array, Array]:
    """In seconds since 1970, and the years' lengths."""
    start, end = ((years + more).astype("datetime64[Y]").astype("datetime64[s]").astype(np.int64) for more in (0, 1))
    return start, end - start


def years_of(dates: Any) -> Array:
    dates = np.asarray(dates, dtype="datetime64[s]")
    known = np.where(np.isnat(dates), np.datetime64(0, "s"), dates)
    start, length = _year_starts(years := known.astype("datetime64[Y]").astype(np.int64))
    return np.where(np.isnat(dates), np.nan, 1970 + years + (known.astype(np.int64) - start) / length)


def dates_of(years: Any) -> Array:
    """To the second. The years must be finite."""
    whole = np.floor(years)
    start, length = _year_starts(np.asarray(whole - 1970).astype(np.int64))
    return np.asarray(start + np.round((years - whole) * length).astype(np.int64)).astype("datetime64[s]")


def count_of(unit: str, years: Any) -> Array:
    """Whole months, or days with their fraction, since 1970."""
    if unit == "month":
        return dates_of(years).astype("datetime64[M]").astype(np.float64)
    return dates_of(years).astype(np.float64) / 86_400


def after(unit: str, counts: Any) -> Array:
    """The inverse of `count_of`."""
    if unit == "month":
        return years_of(np.round(counts).astype(np.int64).astype("datetime64[M]"))
    return years_of(np.round(np.multiply(counts, 86_400)).astype(np.int64).astype("datetime64[s]"))


def written(years: Any) -> list[str]:
    """In ISO form, and no longer than it takes for all of them to be exact."""
    dates = dates_of(np.asarray(years))
    unit = next(unit for unit in "YMDms" if (dates.astype(f"datetime64[{unit}]") == dates).all())
    return [str(date) for date in dates.astype(f"datetime64[{unit}]")]
