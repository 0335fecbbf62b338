"""Checking the keys and types in a section of a job file with pydantic, and wording what it finds in TOML's terms."""

import datetime
import types
import typing
from collections.abc import Sequence
from typing import Any

import pydantic

from ppdist.errors import InputError, listing, suggestion
from ppdist.options.declaration import Option

# Strict, so that neither '60' nor true passes for a number.
_CONFIG = pydantic.ConfigDict(strict=True, extra="forbid", protected_namespaces=())
_TYPE_NAMES = {
    str: "text in quotes",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    dict: "a table",
    datetime.date: "a date",
    datetime.datetime: "a date and time",
}


def check_section(section: dict[str, Any], options: Sequence[Option], title: str) -> None:
    """Refuse the first key that is unknown or has the wrong type, and then any that are missing.

    The values are left as they were written: a whole number does not become a float.
    """
    by_key = {option.key: option for option in options}
    problems = _problems(section, options)
    for key in section:
        if problems.get(key) == "extra_forbidden":
            raise InputError(
                f"{title} has the unknown key {key!r}. It takes {listing(by_key)}.{suggestion(key, by_key)}"
            )
        if key in problems:
            raise InputError(f"{title}: {key} must be {_describe(by_key[key].kind.toml_type)}.")
    if problems:
        raise InputError(f"{title} needs {listing(problems)}.")


def _problems(section: dict[str, Any], options: Sequence[Option]) -> dict[str, str]:
    """For each key that is wrong or missing, pydantic's name for the type of error."""
    fields: dict[str, Any] = {
        option.key: (option.kind.toml_type, ... if option.required else None) for option in options
    }
    try:
        pydantic.create_model("Section", __config__=_CONFIG, **fields).model_validate(section)
    except pydantic.ValidationError as failure:
        return {str(error["loc"][0]): error["type"] for error in failure.errors()}
    return {}


def _describe(toml_type: Any) -> str:
    """Put a type such as `str | list[str]` in words."""
    origin = typing.get_origin(toml_type)
    members = typing.get_args(toml_type)
    if origin is types.UnionType:
        return ", or ".join(map(_describe, members))
    if origin is list:
        return f"a list of which each item is {_describe(members[0])}"
    if origin is dict:
        return f"a table of which each value is {_describe(members[1])}"
    return _TYPE_NAMES[toml_type]
