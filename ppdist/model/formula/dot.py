"""The dot in a formula such as `biomass ~ . - id`, which stands for covariates that only the inputs can name.

Until those are known, it is parsed as a column of the name `DOT`.
"""

import re
from collections.abc import Sequence

from ppdist.model.formula import summands
from ppdist.model.formula.aliases import DOT_PATTERN, quoted
from ppdist.model.formula.summands import Summand

DOT = "."
_DOT = re.compile(DOT_PATTERN)


def has_dot(right_side: str) -> bool:
    return bool(_DOT.search(summands.masked(right_side)))


def removed_columns(right_side: str) -> list[str]:
    """The columns that stand alone after a minus."""
    return [name for summand in summands.split(right_side) if (name := _removed_column(summand))]


def expanded(right_side: str, names: Sequence[str], categories: Sequence[str]) -> str:
    """The right side with these columns in place of each dot. The `categories` among them get no curve from s(.)."""
    written = [quoted(name) for name in names]
    result = []
    for summand in summands.split(right_side):
        if summand.text == DOT:
            result += [summand._replace(text=text) for text in written]
        elif re.match(rf"s\(\s*{DOT_PATTERN}", summand.text):
            texts = (_with(summand.text, quoted(name)) if name not in categories else quoted(name) for name in names)
            result += [summand._replace(text=text) for text in texts]
        elif re.match(r"(ridge|gp)\(", summand.text):
            result.append(summand._replace(text=_with(summand.text, ", ".join(written))))
        elif not _removed_column(summand) or any(each == Summand(summand.text) for each in result):
            result.append(summand._replace(text=_with(summand.text, f"({' + '.join(written)})")))
    return summands.joined(result)


def _removed_column(summand: Summand) -> str | None:
    match = re.fullmatch(r"`([^`]*)`|([^\W\d][\w.]*)", summand.text) if summand.is_removed else None
    return match and (match[1] or match[2])


def _with(text: str, replacement: str) -> str:
    for dot in reversed(list(_DOT.finditer(summands.masked(text)))):
        text = text[: dot.start()] + replacement + text[dot.end() :]
    return text
