"""Functions of the outcomes, such as `total = BE + EH`, which are taken draw by draw."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError, listing, suggestion
from ppdist.model.formula import expression
from ppdist.model.formula.aliases import quoted
from ppdist.model.formula.expression import Expression
from ppdist.model.formula.parsing import parse_arithmetic
from ppdist.model.formula.summands import masked

_SUM = re.compile(r"(?<![\w.])sum\s*\(")
_EACH = re.compile(r"(?<![\w.`])\.(?![\w.`])")  # a dot that is no part of a number or of a name
_ABOVE_ZERO = re.compile(_EACH.pattern + r"\s*(>|!=)\s*0(?![\w.])")


@dataclass(frozen=True)
class Derived:
    """One more outcome, which is a function of the model's own."""

    name: str
    text: str  # the expression as the user wrote it
    function: Expression

    def __call__(self, outcomes: Mapping[str, Array]) -> Array:
        """Evaluate it on the outcomes' draws. The result is NaN where it is not defined."""
        return np.asarray(expression.evaluate(self.function, outcomes, {}, self.name))


def parse_derived(given: Any, outcomes: Sequence[str], observation: str | None = None) -> tuple[Derived, ...]:
    """Check and parse a user's dictionary of expressions by name.

    If the outcomes are means, `observation` names the quantity that gives observations in their place.
    """
    if not isinstance(given, Mapping) or not all(isinstance(part, str) for pair in given.items() for part in pair):
        raise InputError(f"`derived=` must be a dictionary of texts, such as {{'total': 'oak + pine'}}, not {given!r}.")
    parsed = []
    for name, text in given.items():
        if not name.strip() or name in outcomes:
            raise InputError(f"A derived outcome needs a name of its own, and {name!r} is not one.")
        if observation is not None and _ABOVE_ZERO.search(masked(text)):
            raise InputError(
                f"{name}={text} asks which outcomes are above 0, which their means cannot tell. Add "
                f"`quantity={observation!r}`. For presence, sum(.) of the probabilities is the expected richness."
            )
        function = parse_arithmetic(_with_sums_written_out(text, outcomes))
        for column in expression.columns_of(function):
            if column not in outcomes:
                raise InputError(
                    f"{name}={text} uses {column!r}, which is not an outcome. The outcomes are {listing(outcomes)}."
                    + suggestion(column, outcomes)
                )
        parsed.append(Derived(name, text, function))
    return tuple(parsed)


def _with_sums_written_out(text: str, outcomes: Sequence[str]) -> str:
    """Replace each sum(...) by the sum of its argument over the outcomes, for each of which a dot stands there."""
    plain = masked(text)
    opening = _SUM.search(plain)
    if opening is None:
        return text
    depths = np.cumsum([(character == "(") - (character == ")") for character in plain[opening.end() :]])
    end = opening.end() + int(np.argmax(depths < 0)) if (depths < 0).any() else None
    dots = [] if end is None else [dot.start() for dot in _EACH.finditer(plain, opening.end(), end)]
    if end is None or not dots or _SUM.search(plain, opening.end(), end):
        raise InputError(f"In {text!r}, sum() takes a function of a dot, which stands for each outcome: sum(. > 0).")
    pieces = [text[start + 1 : stop] for start, stop in zip([opening.end() - 1, *dots], [*dots, end], strict=True)]
    total = _added([quoted(outcome).join(pieces) for outcome in outcomes])
    return text[: opening.start()] + total + _with_sums_written_out(text[end + 1 :], outcomes)


def _added(terms: Sequence[str]) -> str:
    """Add the terms by halves, so that hundreds of them are not nested deeply."""
    half = len(terms) // 2
    return f"({_added(terms[:half])} + {_added(terms[half:])})" if half else f"({terms[0]})"
