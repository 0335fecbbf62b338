"""Column names that are no Python identifiers, such as `leaf area`, `elev.m` or `class`.

Inside a function, formulaic needs identifiers. Other names therefore get aliases while a formula is parsed.
"""

import keyword
import re

_KEYWORDS = set(keyword.kwlist) - {"True", "False", "None"}
DOT_PATTERN = r"(?<![\w.`)])\.(?![\w.`])"  # a dot that is no part of a name or a number
_NAME_OR_STRING = re.compile(
    rf"""
    `(?P<quoted>[^`]*)`
    | (?P<dot>{DOT_PATTERN})
    | '[^']*' | "[^"]*"                      # a string, whose words are no names
    | (?<![\w.]) (?P<bare>[^\W\d][\w.]*+)
      (?! \s* (?: \( | =(?!=) ) )            # neither a function nor a keyword argument
    """,
    re.VERBOSE,
)


class Aliased:
    """A formula's text with an alias in the place of each awkward name."""

    def __init__(self, text: str) -> None:
        self._stem = "_" + max(re.findall("_+", text), default="_", key=len)  # too long to be in the text already
        self.columns: dict[str, str] = {}  # the column that each alias stands for
        self.text = _NAME_OR_STRING.sub(self._hide, text)

    def _hide(self, match: re.Match[str]) -> str:
        name = match["bare"] or match["dot"] or match["quoted"]
        if name is None:
            return match[0]
        if match["bare"] and name.isascii() and "." not in name and name not in _KEYWORDS:
            return name
        for alias, column in self.columns.items():
            if column == name:
                return alias
        alias = f"{self._stem}{len(self.columns)}_"
        self.columns[alias] = name
        return alias

    def shown(self, part: str) -> str:
        """A part of the aliased text, with the columns' own names back in it."""
        if part in self.columns:
            return self.columns[part]
        return re.sub(rf"{self._stem}\d+_", lambda alias: quoted(self.columns[alias[0]]), part)


def quoted(name: str) -> str:
    """A column's name as a formula must write it: in backticks, if it has spaces or symbols."""
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"
