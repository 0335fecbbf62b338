"""The kinds of value that options take, and how the command line and job files write each kind."""

import datetime
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ppdist.errors import InputError


@dataclass(frozen=True)
class Kind:
    """How a value is written outside Python. What it means is checked by the part that reads the option."""

    toml_type: Any  # the type that the value must have in a job file
    word_type: type = str  # the type that the command line's parser makes of the word after the flag
    repeatable: bool = False  # whether the flag may be given several times, which makes a list of its words
    comma_separated: bool = False  # whether the command line writes a list as one word, with commas
    parse: Callable[[Any], Any] | None = None  # turns the word, or the list of words, into the Python argument
    is_path: bool = False  # whether a job file's value is relative to that file's folder


def _number_or_text(word: str) -> int | float | str:
    if not re.fullmatch(r"[+-]?\d+(\.\d*)?", word):
        return word
    return float(word) if "." in word else int(word)


def _priors(words: list[str]) -> dict[str, str]:
    """Read words such as `tau2=IG(2,10)`, as a distribution for each parameter's name."""
    priors: dict[str, str] = {}
    for word in words:
        name, _, distribution = (part.strip() for part in word.rpartition("="))  # a coefficient's name may hold a '='
        if not name:
            raise InputError(f"`priors=` takes NAME=SPEC, such as 'tau2=IG(2,10)', not {word!r}.")
        if priors.setdefault(name, distribution) != distribution:
            raise InputError(f"There are two priors for {name}. Give one.")
    return priors


def _derived_outcomes(words: list[str]) -> dict[str, str]:
    """Read words such as `total=oak+pine`, as an expression for each name. A comparison's '=' divides nothing."""
    expressions: dict[str, str] = {}
    for word in words:
        match = re.fullmatch(r"([^=<>!]+)=(?!=)(.+)", word, re.DOTALL)
        if not match:
            raise InputError(f"`derived=` takes NAME=EXPRESSION, such as 'total=oak+pine', not {word!r}.")
        name = match[1].strip()
        expression = match[2].strip()
        if expressions.setdefault(name, expression) != expression:
            raise InputError(f"There are two derived outcomes named {name!r}. Rename one.")
    return expressions


# Wherever a job file takes a float, it also takes a whole number.
_Time = str | float | datetime.date | datetime.datetime
_GapCodes = float | str | list[float | str]

TEXT = Kind(str)
PATH = Kind(str, is_path=True)
WHOLE_NUMBER = Kind(int, int)
NUMBER = Kind(float, float)
SWITCH = Kind(bool, bool)
LABEL = Kind(str | int)  # a class or a CRS, which the command line leaves as text even if it is all digits
WHOLE_NUMBER_OR_TEXT = Kind(int | str, parse=_number_or_text)
NUMBER_OR_TEXT = Kind(float | str, parse=_number_or_text)

TEXTS = Kind(str | list[str], repeatable=True)  # each may hold commas of its own, as a formula does
NAMES = Kind(str | list[str], repeatable=True, comma_separated=True, parse=",".join)
NUMBERS = Kind(list[float], repeatable=True, comma_separated=True, parse=",".join)
TIMES = Kind(_Time | list[_Time], repeatable=True, comma_separated=True, parse=",".join)
FEW_NAMES = Kind(str | list[str], comma_separated=True)  # whose flag is given only once
TIME_PAIR = Kind(str | list[_Time], comma_separated=True)
BOX = Kind(list[float], comma_separated=True)

RASTERS = Kind(str | list[str] | dict[str, str | float], repeatable=True)
GAP_CODES = Kind(_GapCodes | dict[str, _GapCodes], repeatable=True)
PRIORS = Kind(dict[str, str], repeatable=True, parse=_priors)
DERIVED_OUTCOMES = Kind(dict[str, str], repeatable=True, parse=_derived_outcomes)
