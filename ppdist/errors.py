"""What ppdist raises and warns of, and the wording that those messages share.

Naming an option in a message
-----------------------------
Write the option as Python spells it, inside backticks and with an equals sign. A value, if any, is a Python literal.
The command line rewrites these as it prints an error, a warning or a note (see `ppdist.options.spelling`):

    In the message, and in Python    On the command line       In `ppdist run`
    `trials=`                        --trials                  trials
    `process='nearest'`              --process nearest         process = "nearest"
    `overwrite=True`                 --overwrite               --overwrite
    `exact=False`                    no --exact                exact = false
    `nodata={'elev': 65535}`         --nodata elev=65535       nodata = { elev = 65535 }
    `store=`                         --out                     out

Put a variable's value in with `!r`, after making it a built-in type: the repr of a NumPy number is no literal.
Anything else in backticks stays as it is, and so does a name that is not a declared option.
"""

import difflib
import numbers
import re
import sys
import traceback
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any


class InputError(ValueError):
    """The input cannot be used. The message names the cause and what to do."""


class InputWarning(UserWarning):
    """The input was used, but part of it was left out or looks wrong."""


class FitWarning(UserWarning):
    """The fit finished, but its diagnostics call for a look."""


_is_quiet = ContextVar("is_quiet", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """During the block, `warn` says nothing in this thread. It is for input that is read again, and warned of then."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


def warn(message: str) -> None:
    """Issue an `InputWarning` that points to the user's own line of code, and not to one of ppdist's."""
    if _is_quiet.get():
        return
    stacklevel = 1
    for frame, _ in traceback.walk_stack(sys._getframe()):
        if not frame.f_globals.get("__name__", "").startswith(("ppdist.", "contextlib")):
            break
        stacklevel += 1
    warnings.warn(message, InputWarning, stacklevel=stacklevel)


@contextmanager
def concerning(kind: str, label: str | None, advice: str = "") -> Iterator[None]:
    """Say which outcome or class an `InputError` is about. `label` is None if there is only one."""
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
    """Spell out control characters, so that a terminal or an XML parser takes a user's label as plain text."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the closest known name, or nothing if none is close."""
    by_folded_name = {other.casefold(): other for other in known}
    closest = difflib.get_close_matches(name.casefold(), by_folded_name, n=1)
    return f" Did you mean {by_folded_name[closest[0]]!r}?" if closest else ""


def require_choice(option: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not among the choices. `option` is a plain noun for what is chosen, as "unit of area"."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"The {option} {value!r} is not supported. Choose from {listing(choices)}.")


def whole_number(option: str, value: Any, least: int, most: int | None = None) -> int:
    """Return an option's value as an int, if it is a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{_mention(option)} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise InputError(f"{_mention(option)} is {int(value):,}, and the limit is {most:,}.")
    return int(value)


def flag(option: str, value: Any) -> bool:
    """Return an option's value as a bool, if it is Python's or NumPy's True or False."""
    if not type(value).__name__.startswith("bool"):
        raise InputError(f"{_mention(option)} must be True or False, not {value!r}.")
    return bool(value)


def distance(option: str, value: Any) -> float:
    """Return an option's value as a float, if it is a finite number above 0."""
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) and 0 < float(value) < float("inf")):
        raise InputError(f"{_mention(option)} must be a distance above 0, not {value!r}.")
    return float(value)


def _mention(option: str) -> str:
    """Mark an option's name for a message. A remark may follow it after a comma, as in "block, if not 'auto',"."""
    return re.sub(r"^(\w+)(?=,|$)", r"`\1=`", option)
