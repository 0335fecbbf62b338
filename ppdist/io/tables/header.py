"""Finding the row that names the columns, and a column by its name."""

import re
import statistics
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from ppdist.errors import InputError

SEARCHED_ROWS = 50
Pair = tuple[str, str]


def folded(name: object) -> str:
    """Without case, accents, or the difference between a space, a dot, a hyphen and an underscore between words."""
    letters = (
        each for each in unicodedata.normalize("NFKD", str(name)) if unicodedata.category(each) not in ("Mn", "Cf")
    )
    return re.sub(r"(?<=[^\W_])[\s_.-]+(?=[^\W_])|\s+", "_", "".join(letters).strip().casefold())


def matches(name: str, columns: Iterable[Any]) -> list[Any]:
    """The columns that a name may mean. The spelling matters only if it decides."""
    columns = list(columns)
    return [each for each in columns if each == name] or [each for each in columns if folded(each) == folded(name)]


def first_pair(pairs: Sequence[Pair], columns: Iterable[Any]) -> Pair | None:
    columns = list(columns)
    return next((pair for pair in pairs if all(matches(name, columns) for name in pair)), None)


def is_blank(row: Sequence[Any]) -> bool:
    return not any(cell != "" and not str(cell).isspace() for cell in row)


def header_of(rows: Sequence[Sequence[Any]], coords: Sequence[Pair]) -> int:
    """The first row that names the coordinates. Failing that, the first that is as full as most, unlike a title."""
    start = rows[:SEARCHED_ROWS]
    filled = [sum(not is_blank([cell]) for cell in row) for row in start]
    named = (number for number, row in enumerate(start) if first_pair(coords, (str(cell).strip() for cell in row)))
    return next(named, next(number for number, count in enumerate(filled) if count >= statistics.median(filled) - 1))


def frame_of(
    rows: list[list[Any]], numbers: list[int], place: str, coords: Sequence[Pair], *, delimited: bool
) -> pd.DataFrame:
    """From the rows that are not blank, and their numbers. `place` says where a number is, as in "plots.csv, line"."""
    first = header_of(rows, coords) if rows else 0
    if len(rows) < first + 2:
        raise InputError(f"{place.rpartition(',')[0]} has no rows of data.")
    header = [" ".join(str(cell).split()) for cell in rows[first]]
    named = len(header)
    while not header[-1]:
        header.pop()
    width, numbers, rows = len(header), numbers[first:], rows[first + 1 :]
    padded = named, statistics.mode(map(len, rows))  # empty fields at the end of most rows
    for number, row in zip(numbers[1:], rows, strict=True):
        if len(row) != width:
            if delimited and (len(row) < width or len(row) not in padded or not is_blank(row[width:])):
                raise InputError(
                    f"{place} {number}: {len(row)} fields, where the header has {width}. Every row needs a field for "
                    f"each column, and every column a name in {place.rpartition(' ')[2]} {numbers[0]}."
                )
            del row[width:]
    return pd.DataFrame(rows, index=numbers[1:], columns=header, dtype=object)
