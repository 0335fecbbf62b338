"""Rewriting the options that a message names, from Python's spelling into that of the command line or of job files.

`ppdist.errors` describes how a message names an option. Only the text is needed, so a message may come from a
worker or from a store.
"""

import ast
import json
import re
import shlex
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from ppdist.options.declaration import Option

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""  # a string may hold backticks, as a formula can
_MENTION = re.compile(rf"""`(\w+)=((?:{_QUOTED}|[^`'"])*)`""")
_NO_VALUE = object()  # stands for the value where a message names the option itself


class Spelling(NamedTuple):
    """An option, with the function that writes it: `as_flag` or `as_job_key`."""

    option: Option
    write: Callable[[Option, Any], str]


def flag_spellings(options: Iterable[Option]) -> dict[str, Spelling]:
    """The spellings with which `respell` writes these options as flags."""
    return {option.name: Spelling(option, as_flag) for option in options}


def respell(message: str, spellings: Mapping[str, Spelling]) -> str:
    """Rewrite the options in a message. Whatever has no spelling by its name, or no literal value, stays as it is."""

    def rewrite(mention: re.Match[str]) -> str:
        name, literal = mention.groups()
        if name not in spellings:
            return mention[0]
        try:
            value = ast.literal_eval(literal) if literal else _NO_VALUE
        except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
            return mention[0]
        if value is not _NO_VALUE and not _is_writable(value):
            return mention[0]
        option, write = spellings[name]
        return write(option, value)

    return _MENTION.sub(rewrite, message)


def _is_writable(value: Any) -> bool:
    """Whether a literal has a form outside Python. Bytes, sets and `...` have none."""
    if isinstance(value, dict):
        return all(map(_is_writable, value.values()))
    if isinstance(value, list | tuple):
        return all(map(_is_writable, value))
    return isinstance(value, str | int | float | None)


def as_flag(option: Option, value: Any) -> str:
    """Write an option and its value as a user would type them in a POSIX shell."""
    flag, _, opposite = option.flag.partition("/")
    label = option.name.upper() if option.positional else flag
    if value is _NO_VALUE or value is True:
        return label
    if value is False and opposite:
        return opposite
    words = [] if value is None or value is False else [shlex.quote(word) for word in _words(option, value)]
    if not words:
        return f"no {label}"
    return " ".join(word if option.positional else f"{flag} {word}" for word in words)


def _words(option: Option, value: Any) -> Iterator[str]:
    """The word after each use of the option's flag."""
    if isinstance(value, dict):
        for name, entry in value.items():
            yield from (f"{name}={word}" for word in _words(option, entry))
    elif not isinstance(value, list | tuple):
        yield str(value)
    elif option.kind.comma_separated:
        yield ",".join(map(str, value))
    else:
        for item in value:
            yield from _words(option, item)


def as_job_key(option: Option, value: Any) -> str:
    """Write an option and its value as a line of a job file."""
    if value is _NO_VALUE:
        return option.key
    if value is None:
        return f"no {option.key}"
    return f"{option.key} = {_toml(value)}"


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        entries = (f"{_toml_key(str(name))} = {_toml(entry)}" for name, entry in value.items())
        return f"{{ {', '.join(entries)} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False)  # TOML writes strings, numbers and booleans as JSON does


def _toml_key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _toml(name)
