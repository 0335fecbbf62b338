"""Numbers as people write them. What has two readings is refused, unless the rest of the table decides."""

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
_OTHER = {".": ",", ",": "."}
_FORMS = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{other} '’]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?|[+-]?inf(inity)?"
    )
    for mark, other in _OTHER.items()
}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = str.maketrans({"\N{MINUS SIGN}": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u200b": "", "\ufeff": ""})
_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([NSEW+-]?)\s*{_PART}\s*[°º˚d:]?\s*(?:\b{_PART}\s*['′’m:]?\s*(?:\b{_PART}\s*(?:[\"″”]|'')?)?)?\s*([NSEW]?)"
)


class Unreadable(ValueError):
    """Its arguments are a cell, and what to do about it."""


def parse(cells: Array, marks_elsewhere: Callable[[], Collection[str]]) -> Array:
    """From stripped text, with None where it is missing."""
    present = cells[pd.notna(cells)]
    pointed = (cell for cell in present if "." in cell)
    if pd.notna(pd.to_numeric(present, errors="coerce")).all() and not all(map(_EITHER.fullmatch, pointed)):
        return cells.astype(np.float64)  # NumPy reads every digit, which pandas does not promise
    codes, distinct = pd.factorize(cells)
    plain = [_TRUTH.get(each, each) for each in (cell.translate(_PLAIN).strip().lower() for cell in distinct)]
    known = {text: cell for text, cell in zip(plain, distinct, strict=True) if not _MISSING.fullmatch(text)}
    mark = _decimal_mark(known, marks_elsewhere)
    bare = str.maketrans({mark: "."} | dict.fromkeys(f"{_OTHER[mark]} '’"))
    return np.array([*(float(text.translate(bare)) if text in known else np.nan for text in plain), np.nan])[codes]


def _decimal_mark(cells: dict[str, str], marks_elsewhere: Callable[[], Collection[str]]) -> str:
    first: dict[str, str] = {}
    for text, cell in cells.items():
        if not (marks := [mark for mark, form in _FORMS.items() if form.fullmatch(text)]):
            raise Unreadable(cell, "Correct it, or leave the cell empty.")
        if len(marks) == 1:
            first.setdefault(marks[0], cell)
        if len(first) == 2:
            raise Unreadable(cell, f"The same column has {next(iter(first.values()))!r}. Use one decimal mark.")
    for mark, other in _OTHER.items():
        doubtful = [cell for text, cell in cells.items() if mark in text and _EITHER.fullmatch(text)]
        if not doubtful or mark in first:
            continue
        grouped = any(text.count(mark) > 1 or (mark in text and other in text) for text in cells)
        if not grouped and (first or mark not in marks_elsewhere()):
            whole, _, rest = doubtful[0].partition(mark)
            raise Unreadable(
                doubtful[0],
                f"That could be {whole}{rest}, or {whole} and a fraction. Save the numbers without thousands "
                "separators, and with a decimal point between commas.",
            )
        first.setdefault(other if grouped else mark, "")
    return next(iter(first), ".")


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell.lower()))


def decimal_marks(cells: Iterable[object]) -> set[str]:
    """Those that some cell can only be read with."""
    texts = (cell.strip() for cell in cells if isinstance(cell, str))
    readings = {tuple(mark for mark, form in _FORMS.items() if form.fullmatch(text)) for text in texts}
    return {marks[0] for marks in readings if len(marks) == 1}


def degrees(cell: str) -> tuple[float, str] | None:
    """An angle such as 47°12'33"N as a decimal, and its hemisphere. None for anything else."""
    if not (re.search("[NSEW°º˚]", cell) and (found := _ANGLE.fullmatch(cell.translate(_PLAIN)))):
        return None
    before, *texts, after = found.groups()
    parts = [float(text.replace(",", ".")) for text in texts if text]
    if (before and after) or max(parts[1:], default=0) >= 60 or any(part % 1 for part in parts[:-1]):
        return None
    angle = sum(part / 60**place for place, part in enumerate(parts))
    return -angle if before + after in ("S", "W", "-") else angle, before + after
