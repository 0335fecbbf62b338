"""What ppdist raises and warns of, and the wording that those messages share."""

import difflib
import itertools
import numbers
import re
import sys
import traceback
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Any


class InputError(ValueError):
    """The input cannot be used. The message names the cause and what to do."""


class InputWarning(UserWarning):
    """The input was used, but part of it was left out or looks wrong."""


class FitWarning(UserWarning):
    """The fit finished, but its diagnostics call for a look."""


def warn(message: str) -> None:
    """From the user's own line, so that Python does not show one of ppdist's with it."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe()))
    own = sum(1 for _ in itertools.takewhile(lambda name: name.startswith(("ppdist.", "contextlib")), modules))
    warnings.warn(message, InputWarning, stacklevel=own + 1)


@contextmanager
def concerning(kind: str, label: str | None, advice: str = "") -> Iterator[None]:
    """Say which outcome or class an error is about, if there are several."""
    try:
        yield
    except InputError as error:
        if label is None:
            raise
        raise InputError(f"For {kind} {label!r}: {error}{advice}") from None


def listing(names: Iterable[object], most: int = 12) -> str:
    """Quote names for a message, cutting a long list short."""
    quoted = [repr(str(name)) for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def printable(text: str) -> str:
    """With control characters spelled out, so that a terminal or an XML parser takes a user's label as text."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the closest known name, or nothing if none is close."""
    folded = {other.casefold(): other for other in known}
    close = difflib.get_close_matches(name.casefold(), folded, n=1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def require_choice(option: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"The {option} {value!r} is not supported. Choose from {listing(choices)}.")


def whole_number(option: str, value: Any, least: int, most: int | None = None) -> int:
    """`value` as an int, if it is a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise InputError(f"{option} is {int(value):,}, and the limit is {most:,}.")
    return int(value)


def flag(option: str, value: Any) -> bool:
    if not type(value).__name__.startswith("bool"):  # NumPy's too
        raise InputError(f"{option} must be True or False, not {value!r}.")
    return bool(value)


def distance(option: str, value: Any) -> float:
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) and 0 < float(value) < float("inf")):
        raise InputError(f"{option} must be a distance above 0, not {value!r}.")
    return float(value)
