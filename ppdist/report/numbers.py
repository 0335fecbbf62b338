"""Numbers as a report writes them. NaN is an empty text."""

import math


def number_text(value: float) -> str:
    """Three significant digits, or all the digits before the point if there are more."""
    if math.isnan(value):
        return ""
    if 100 <= abs(value) < 1e15 or isinstance(value, int):
        return f"{value:,.0f}"
    return f"{value:#.3g}".rstrip(".")


def rounded_text(value: float, error: float) -> str:
    """A value down to the second significant digit of its error, since any further digits would be noise."""
    if not (math.isfinite(value) and 0 < error < 1e15 and abs(value) < 1e15):
        return number_text(value)
    digits = min(1 - math.floor(math.log10(error)), 8)
    if value:  # the end of a skewed interval may be far smaller than the error
        digits = min(max(digits, 1 - math.floor(math.log10(abs(value)))), max(digits, 0) + 2)
    return f"{round(value, digits) + 0.0:,.{max(digits, 0)}f}"


def percent_text(share: float) -> str:
    if not math.isfinite(share):
        return ""
    return f"{share:.1%}" if 0 < abs(share) < 0.0995 else f"{share:,.0%}"
