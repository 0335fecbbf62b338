"""The arguments that made a result, kept with it so that a report can say how to make it again."""

import numbers
import os
from collections.abc import Mapping, Sequence
from typing import Any

import pyproj

from ppdist.io.files.location import Location
from ppdist.io.files.retries import redact
from ppdist.options.declaration import Option
from ppdist.options.spelling import as_flag
from ppdist.unset import Unset

ATTRIBUTE = "arguments"  # of the store of a fit or a map
# What a command calls the results, wherever they are.
FIT = "fit.zarr"
MAP = "map.tif"
TOTALS = "totals.csv"


def recorded(options: Sequence[Option], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the arguments that differ from their defaults, as JSON.

    An object in memory, such as a DataFrame, becomes its option's name in capitals. A URL loses any credentials.
    """
    record = {}
    for option in options:
        value = arguments.get(option.name)
        if value is None or isinstance(value, Unset):
            continue
        plain = _plain(value, option.name.upper())
        if plain not in (option.default, [], {}):
            record[option.name] = plain
    return record


def _plain(value: Any, placeholder: str) -> Any:
    if isinstance(value, Location):
        return repr(value)
    if isinstance(value, str | os.PathLike):
        return redact(str(value))
    if isinstance(value, bool):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else _finite(float(value))
    if isinstance(value, pyproj.CRS):
        return value.to_string()
    if isinstance(value, dict):
        return {str(name): _plain(entry, str(name).upper()) for name, entry in value.items()}
    if isinstance(value, list | tuple) and not any(isinstance(item, list | tuple) for item in value):
        return [_plain(item, placeholder) for item in value]
    return placeholder


def _finite(number: float) -> float | str:
    """JSON has no NaN and no infinity."""
    return number if abs(number) < float("inf") else str(number)


def command_of(name: str, options: Sequence[Option], record: Mapping[str, Any]) -> str:
    """The command of this name with the `recorded` arguments, as it is typed in a POSIX shell."""
    given = sorted((option for option in options if option.name in record), key=lambda option: not option.positional)
    return " ".join(["ppdist", name, *(as_flag(option, record[option.name]) for option in given)])
