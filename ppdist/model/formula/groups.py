"""Group effects as lme4 writes them, such as `(1 + elev | county)`, and how they are taken out of a formula's text."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from ppdist.errors import InputError
from ppdist.model.terms.term import WrittenTerm

_STRING = re.compile(r"""'[^']*'|"[^"]*\"""")


@dataclass(frozen=True)
class WrittenGroup:
    """What a formula says of one group effect, before any plots are known."""

    columns: tuple[str, ...]  # whose labels together name a group
    slopes: WrittenTerm  # what differs between the groups, as fixed effects would be written

    @property
    def name(self) -> str:
        """What its groups are called, such as `county` or `county:plot`."""
        return ":".join(self.columns)

    @property
    def text(self) -> str:
        summands = [":".join(product) or "1" for product in self.slopes.products]
        return f"({' + '.join(summands if '1' in summands else ['0', *summands])} | {self.name})"


class Bracket(NamedTuple):
    """One bracket with a bar, in the formula's aliased text."""

    slopes: str
    groupings: list[list[str]]  # the columns of each effect. `a/b` stands for those of a, and of a and b together.
    is_correlated: bool  # false for two bars


def without_groups(text: str, aliased: str) -> tuple[str, list[Bracket]]:
    """The aliased text without its group effects, and those. `text` is the formula as the user wrote it."""
    brackets = []
    for start, bar, stop in reversed(list(_barred(aliased))):
        before = aliased[:start].rstrip()
        after = aliased[stop:].lstrip()
        if not (before.endswith(("+", "~")) and "~" in before and after[:1] in ("", "+", "-")):
            raise InputError(f"In {text!r}, a group effect must be a term of its own, as in 'y ~ elev + (1 | county)'.")
        grouping = aliased[bar + 1 : stop - 1]
        brackets.append(Bracket(aliased[start + 1 : bar], _groupings(text, grouping), grouping[:1] != "|"))
        aliased = f"{before} 1 {after}" if before.endswith("~") else f"{before[:-1]} {after}"
    return aliased, brackets[::-1]


def _barred(aliased: str) -> Iterator[tuple[int, int, int]]:
    """The start, the first bar and the stop of each outermost bracket that has a bar, and is no function's."""
    masked = _STRING.sub(lambda match: "_" * len(match[0]), aliased)
    depth = start = 0
    bar = None
    for position, character in enumerate(masked):
        if character in "({":
            depth += 1
            if depth == 1:
                start, bar = position, None
        elif character == "|" and depth == 1 and bar is None:
            bar = position
        elif character in ")}" and depth:
            depth -= 1
            if not depth and bar is not None and masked[start] == "(" and not re.search(r"\w\s*$", masked[:start]):
                yield start, bar, position + 1


def _groupings(text: str, grouping: str) -> list[list[str]]:
    levels = [[name.strip() for name in level.split(":")] for level in grouping.removeprefix("|").split("/")]
    if not all(name.isidentifier() for level in levels for name in level):
        raise InputError(
            f"In {text!r}, the groups after the bar must be a column, such as county. For groups within groups, write "
            "county/plot, and for crossed ones (1 | county) + (1 | crew)."
        )
    return [[name for level in levels[:depth] for name in level] for depth in range(1, len(levels) + 1)]
