"""Dates as numbers. A date is held as a *decimal year*: its year, plus the share of that year that has passed."""

from typing import Any

import numpy as np

from ppdist.core.jit import Array

LAST_YEAR = 9999  # the last that an ISO date can write in four digits
SECONDS_PER_DAY = 86_400
_EPOCH = 1970  # the year from which NumPy counts


def years_of(dates: Any) -> Array:
    """Convert dates to decimal years. A missing date becomes NaN."""
    dates = np.asarray(dates, dtype="datetime64[s]")
    missing = np.isnat(dates)
    filled = np.where(missing, np.datetime64(0, "s"), dates)
    years = filled.astype("datetime64[Y]").astype(np.int64)
    start, length = _start_and_length(years)
    return np.where(missing, np.nan, _EPOCH + years + (filled.astype(np.int64) - start) / length)


def dates_of(years: Any) -> Array:
    """Convert finite decimal years to dates, to the nearest second."""
    whole = np.floor(years)
    start, length = _start_and_length(np.asarray(whole - _EPOCH).astype(np.int64))
    seconds = start + np.round((years - whole) * length).astype(np.int64)
    return np.asarray(seconds).astype("datetime64[s]")


def since_epoch(unit: str, years: Any) -> Array:
    """Convert decimal years to the time since 1970: whole months if `unit` is "month", or else fractional days."""
    if unit == "month":
        return dates_of(years).astype("datetime64[M]").astype(np.float64)
    return dates_of(years).astype(np.float64) / SECONDS_PER_DAY


def after(unit: str, counts: Any) -> Array:
    """Convert months or days since 1970 to decimal years. This is the inverse of `since_epoch`."""
    if unit == "month":
        return years_of(np.round(counts).astype(np.int64).astype("datetime64[M]"))
    seconds = np.round(np.multiply(counts, SECONDS_PER_DAY)).astype(np.int64)
    return years_of(seconds.astype("datetime64[s]"))


def written(years: Any) -> list[str]:
    """Write decimal years as ISO dates, in the coarsest unit from years to seconds that is exact for all of them."""
    dates = dates_of(np.asarray(years))
    unit = next(unit for unit in "YMDms" if (dates.astype(f"datetime64[{unit}]") == dates).all())
    return [str(date) for date in dates.astype(f"datetime64[{unit}]")]


def _start_and_length(years: Array) -> tuple[Array, Array]:
    """Return the start and the length of whole years, in seconds. The years and their starts count from 1970."""
    start = years.astype("datetime64[Y]").astype("datetime64[s]").astype(np.int64)
    end = (years + 1).astype("datetime64[Y]").astype("datetime64[s]").astype(np.int64)
    return start, end - start
