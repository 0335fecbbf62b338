"""A side of a formula as the texts between its outermost signs or commas, which can be rewritten one by one."""

import re
from collections.abc import Iterable
from typing import NamedTuple

_QUOTED = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*\"""")


class Summand(NamedTuple):
    text: str
    is_removed: bool = False  # whether a minus stands before it


def masked(text: str) -> str:
    """The text with underscores in place of all that is quoted, so that no symbol in a name counts as one."""
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def _outermost(text: str, symbols: str) -> list[int]:
    """The positions of these symbols that are outside all brackets and quotes."""
    positions = []
    depth = 0
    for position, character in enumerate(masked(text)):
        depth += (character in "({[") - (character in ")}]")
        if character in symbols and not depth:
            positions.append(position)
    return positions


def by_response(formula: str) -> list[str]:
    """A formula for each response of one such as 'oak, sqrt(pine) ~ elev'. Any other comes back as it is."""
    tildes = _outermost(formula, "~")
    commas = _outermost(formula[: tildes[0]], ",") if tildes else []
    if not commas:
        return [formula]
    spans = zip([-1, *commas], [*commas, tildes[0]], strict=True)
    return [f"{formula[start + 1 : stop].strip()} {formula[tildes[0] :]}" for start, stop in spans]


def split(right_side: str) -> list[Summand]:
    signs = _outermost(right_side, "+-")
    starts = [0, *(position + 1 for position in signs)]
    are_removed = [False, *(right_side[position] == "-" for position in signs)]
    texts = [right_side[start:stop].strip() for start, stop in zip(starts, [*signs, None], strict=True)]
    return [Summand(text, is_removed) for text, is_removed in zip(texts, are_removed, strict=True) if text]


def joined(summands: Iterable[Summand]) -> str:
    """The right side that has these summands. With none, it has the intercept alone."""
    text = " ".join(f"{'-' if is_removed else '+'} {text}" for text, is_removed in summands)
    return text.removeprefix("+ ") or "1"
