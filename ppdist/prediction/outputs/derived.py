"""Functions of the outcomes, such as `total = BE + EH`, which are taken draw by draw."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError, listing, suggestion
from ppdist.model.formula import expression
from ppdist.model.formula.expression import Expression
from ppdist.model.formula.parsing import parse_arithmetic


@dataclass(frozen=True)
class Derived:
    """One more outcome, which is a function of the model's own."""

    name: str
    text: str  # the expression as the user wrote it
    function: Expression

    def __call__(self, outcomes: Mapping[str, Array]) -> Array:
        """Evaluate it on the outcomes' draws. The result is NaN where it is not defined."""
        return np.asarray(expression.evaluate(self.function, outcomes, {}, self.name))


def parse_derived(given: Any, outcomes: Sequence[str]) -> tuple[Derived, ...]:
    """Check and parse a user's dictionary of expressions by name."""
    if not isinstance(given, Mapping) or not all(isinstance(part, str) for pair in given.items() for part in pair):
        raise InputError(f"`derived=` must be a dictionary of texts, such as {{'total': 'oak + pine'}}, not {given!r}.")
    parsed = []
    for name, text in given.items():
        if not name.strip() or name in outcomes:
            raise InputError(f"A derived outcome needs a name of its own, and {name!r} is not one.")
        function = parse_arithmetic(text)
        for column in expression.columns_of(function):
            if column not in outcomes:
                raise InputError(
                    f"{name}={text} uses {column!r}, which is not an outcome. The outcomes are {listing(outcomes)}."
                    + suggestion(column, outcomes)
                )
        parsed.append(Derived(name, text, function))
    return tuple(parsed)
