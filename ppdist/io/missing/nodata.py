"""The values that a user declares to mark gaps, as in `nodata={'elev': 65535}`."""

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ppdist.errors import InputError, listing, suggestion
from ppdist.io.tables.header import matches
from ppdist.model.frozen import Nodata

NONE = "none"  # as a value, it says that every number of a column or a raster is data


def parse_nodata(given: Any, names: Sequence[str], by_name_only: Sequence[str] = ()) -> Nodata:
    """Check a user's `nodata` argument, and list the declared values for each name.

    A value without a name holds for all `names`. Those in `by_name_only`, such as coordinates, need to be named.
    """
    known = list(dict.fromkeys([*names, *by_name_only]))
    defaults = [name for name in names if name not in by_name_only]
    declared: Nodata = {}
    # Values without a name come first, so that "none" for one name is an exception to them.
    for name, value in sorted(_pairs(given), key=lambda pair: pair[0] is not None):
        targets = defaults if name is None else matches(name, known)
        if name is not None and not targets:
            raise InputError(
                f"`nodata=` names {name!r}, which is not read here. It may name {listing(known)}."
                + suggestion(name, known)
            )
        code = _code(value)
        declared = combined(declared, dict.fromkeys(targets, None if code is None else [code]))
    return declared


def combined(earlier: Nodata, later: Nodata) -> Nodata:
    """Join two declarations. Values add up, and "none" in the later one cancels them."""
    joined = dict(earlier)
    for name, codes in later.items():
        joined[name] = None if codes is None else sorted({*(earlier.get(name) or ()), *codes})
    return joined


def _pairs(given: Any) -> Iterator[tuple[str | None, Any]]:
    """Flatten a `nodata` argument into its values, each with the name that it was given for, or with None."""
    if isinstance(given, Mapping):
        for name, values in given.items():
            listed = values if isinstance(values, list | tuple) else [values]
            yield from ((str(name), value) for value in listed)
    elif isinstance(given, list | tuple):
        for item in given:
            yield from _pairs(item)
    elif isinstance(given, str):
        name, equals, value = given.rpartition("=")
        yield (name.strip() if equals else None), value
    elif given is not None:
        yield None, given


def _code(value: Any) -> float | None:
    """Parse one declared value as a finite number, or as None if it says that there are no gaps."""
    if value is None or (isinstance(value, str) and value.strip().lower() == NONE):
        return None
    try:
        is_number = isinstance(value, str | numbers.Real) and not isinstance(value, bool)
        code = float(value) if is_number else math.nan
    except (ValueError, OverflowError):
        code = math.nan
    if not math.isfinite(code):
        raise InputError(
            f"Each value of `nodata=` must be one finite number or {NONE!r}, not {value!r}. NaN and empty cells are "
            "always missing. For several values, or one for a single name, write `nodata=[-9999, 255]` or "
            "`nodata={'elev': 65535}`."
        )
    return code
