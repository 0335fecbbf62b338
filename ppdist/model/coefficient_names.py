"""Coefficients as users name them in the options `varying` and `evolving`."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from ppdist.errors import InputError, listing, suggestion
from ppdist.model.terms.design import Design


def names_of(option: str, given: Any) -> tuple[str, ...]:
    """The names in an option's value, which is a list, a text with commas between them, or None."""
    if given is None:
        return ()
    if isinstance(given, Iterable):
        names = _split(given) if isinstance(given, str) else list(given)
        if all(isinstance(name, str) and name.strip() for name in names):
            return tuple(name.strip() for name in names)
    raise InputError(f"`{option}=` must name coefficients, such as 'Intercept,elev', not {given!r}.")


def _split(text: str) -> list[str]:
    """Split a text at the commas that are outside brackets and backticks."""
    names = [""]
    depth = 0
    in_backticks = False
    for character in text:
        if character == "`":
            in_backticks = not in_backticks
        elif character in "([" and not in_backticks:
            depth += 1
        elif character in ")]" and not in_backticks:
            depth -= 1
        if character == "," and not depth and not in_backticks:
            names.append("")
        else:
            names[-1] += character
    return names


def coefficients_named(names: Sequence[str], designs: Sequence[Design], verb: str) -> tuple[str, ...]:
    """The distinct coefficients that these names stand for.

    A name is a coefficient's own, or that of a factor or a column, such as `soil` for every `C(soil)[...]`. `verb`
    completes "... cannot" in the error for a name that no design has.
    """
    coefficients = []
    for name in names:
        unquoted = re.sub(r"^`([^`]*)`$", r"\1", name)
        matches = []
        for design in designs:
            matches += [unquoted] if unquoted in design.coefficients else design.coefficients_of(unquoted)
        if not matches:
            known = list(dict.fromkeys(coefficient for design in designs for coefficient in design.coefficients))
            raise InputError(
                f"{name!r} cannot {verb}, because it is not in the formula. The coefficients are {listing(known)}."
                + suggestion(name, known)
            )
        coefficients += matches
    return tuple(dict.fromkeys(coefficients))
