"""Parsing numbers as people write them. A cell with two readings is refused, unless the rest of the table decides."""

import re
from collections.abc import Callable, Collection, Iterable

import numpy as np
import pandas as pd

from ppdist.core.jit import Array

_MISSING = re.compile(
    r"|na|n[/.] ?a\.?|n[/.]?d\.?|nan|null|none|nil|missing|no ?data|<na>|k\.a\.|[-–—.?]+"
    r"|#(n/?[adv]|[¡¿]?\w+[/0]*[!?])"  # a spreadsheet's errors
)
_TRUTH = {"true": "1", "false": "0", "yes": "1", "no": "0"}
_OTHER_MARK = {".": ",", ",": "."}
# For each decimal mark, the pattern of a number whose thousands may be grouped by the other mark, a space or a quote.
# One number keeps to one separator, so the comma in 1 250,500 can only be the decimal mark.
_NUMBER_BY_MARK = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}(?P<separator>[{other} '’])\d{{3}}((?P=separator)\d{{3}})*)([{mark}]\d*)?"
        rf"|[{mark}]\d+)([eE][+-]?\d+)?|[+-]?inf(inity)?"
    )
    for mark, other in _OTHER_MARK.items()
}
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # such as 1.250, whose mark may group thousands
_TO_PLAIN_CHARACTERS = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u200b": "", "\ufeff": ""}
)
_ANGLE_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    r"([NSEW+-]?)\s*"  # a hemisphere or a sign
    rf"{_ANGLE_PART}\s*[°º˚d:]?\s*"  # degrees
    rf"(?:\b{_ANGLE_PART}\s*['′’m:]?\s*"  # minutes
    rf"(?:\b{_ANGLE_PART}\s*(?:[\"″”]|'')?)?)?"  # seconds
    r"\s*([NSEW]?)"  # a hemisphere
)


class Unreadable(ValueError):
    """A `cell` that cannot be read as a number or a date, with a `remedy` that tells the user what to do."""

    def __init__(self, cell: str, remedy: str) -> None:
        super().__init__(cell, remedy)
        self.cell = cell
        self.remedy = remedy


def parse(cells: Array, marks_elsewhere: Callable[[], Collection[str]]) -> Array:
    """Parse a column of stripped text, with None for gaps, into floats with NaN for gaps.

    `marks_elsewhere` gives the decimal marks that the rest of the table suggests. It is called only if the column
    itself leaves the mark in doubt.
    """
    present = cells[pd.notna(cells)]
    with_points = (cell for cell in present if "." in cell)
    if pd.notna(pd.to_numeric(present, errors="coerce")).all() and not all(map(_AMBIGUOUS.fullmatch, with_points)):
        return cells.astype(np.float64)  # NumPy reads every digit, which pandas does not promise
    codes, distinct = pd.factorize(cells)
    texts = [_normalised(cell) for cell in distinct]
    originals = {text: cell for text, cell in zip(texts, distinct, strict=True) if not _MISSING.fullmatch(text)}
    mark = _decimal_mark(originals, marks_elsewhere)
    to_python = str.maketrans({mark: "."} | dict.fromkeys(f"{_OTHER_MARK[mark]} '’"))
    values = [float(text.translate(to_python)) if text in originals else np.nan for text in texts]
    return np.array([*values, np.nan])[codes]  # a gap has the code -1, which picks the last value


def _normalised(cell: str) -> str:
    """Put a cell in lower case, with plain spaces and minus signs, and with 1 and 0 for words such as yes and no."""
    text = cell.translate(_TO_PLAIN_CHARACTERS).strip().lower()
    return _TRUTH.get(text, text)


def _possible_marks(text: str) -> tuple[str, ...]:
    """The decimal marks with which a text is a number."""
    return tuple(mark for mark, form in _NUMBER_BY_MARK.items() if form.fullmatch(text))


def _decimal_mark(cells: dict[str, str], marks_elsewhere: Callable[[], Collection[str]]) -> str:
    """Decide a column's decimal mark. `cells` maps the normalised text of each cell to the cell as it was written."""
    evidence: dict[str, str] = {}  # for each mark, the first cell that can be read only with it
    for text, cell in cells.items():
        marks = _possible_marks(text)
        if not marks:
            raise Unreadable(cell, "Correct it, or leave the cell empty.")
        if len(marks) == 1:
            evidence.setdefault(marks[0], cell)
        if len(evidence) == 2:
            raise Unreadable(cell, f"The same column has {next(iter(evidence.values()))!r}. Use one decimal mark.")
    # A cell such as 1.250 needs evidence of what its mark means: from the column, or else from the rest of the table.
    for mark, other in _OTHER_MARK.items():
        doubtful = [cell for text, cell in cells.items() if mark in text and _AMBIGUOUS.fullmatch(text)]
        if not doubtful or mark in evidence:
            continue
        groups_thousands = any(text.count(mark) > 1 or (mark in text and other in text) for text in cells)
        if not groups_thousands and (evidence or mark not in marks_elsewhere()):
            whole, _, rest = doubtful[0].partition(mark)
            raise Unreadable(
                doubtful[0],
                f"That could be {whole}{rest}, or {whole} and a fraction. Save the numbers without thousands "
                "separators, and with a decimal point between commas.",
            )
        evidence.setdefault(other if groups_thousands else mark, "")
    return next(iter(evidence), ".")


def is_missing(cell: str) -> bool:
    """Whether a cell is a word or a sign for a missing number, such as "n/a", "-" or "#DIV/0!"."""
    return bool(_MISSING.fullmatch(cell.lower()))


def decimal_marks(cells: Iterable[object]) -> set[str]:
    """Find the decimal marks for which some cell is a number with that mark, and not with the other."""
    texts = (cell.strip() for cell in cells if isinstance(cell, str))
    readings = {_possible_marks(text) for text in texts}
    return {marks[0] for marks in readings if len(marks) == 1}


def degrees(cell: str) -> tuple[float, str] | None:
    """Parse an angle such as 47°12'33"N into signed decimal degrees, and the hemisphere or sign that it names, if any.

    Anything else gives None, and so does a plain number.
    """
    if not re.search("[NSEW°º˚]", cell):
        return None
    match = _ANGLE.fullmatch(cell.translate(_TO_PLAIN_CHARACTERS))
    if not match:
        return None
    prefix, *texts, suffix = match.groups()
    parts = [float(text.replace(",", ".")) for text in texts if text]
    is_sexagesimal = max(parts[1:], default=0) < 60 and not any(part % 1 for part in parts[:-1])
    if (prefix and suffix) or not is_sexagesimal:
        return None
    angle = sum(part / 60**place for place, part in enumerate(parts))
    hemisphere = prefix + suffix
    sign = -1 if hemisphere in ("S", "W", "-") else 1
    return sign * angle, hemisphere
