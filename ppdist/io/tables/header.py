"""Finding the row that names the columns, and a column by its name."""

import re
import statistics
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from ppdist.errors import InputError

SEARCHED_ROWS = 50  # the header is sought in this many rows, a round number that leaves room for titles and notes
Pair = tuple[str, str]  # the names of the east and the north coordinate


def normalised_name(name: object) -> str:
    """Normalise a name for comparison, so that "Höhe über NN" and "hohe_uber.nn" are equal.

    Case, accents and invisible characters are dropped. Spaces, dots and hyphens between words become an underscore.
    """
    decomposed = unicodedata.normalize("NFKD", str(name))
    letters = "".join(letter for letter in decomposed if unicodedata.category(letter) not in ("Mn", "Cf"))
    return re.sub(r"(?<=[^\W_])[\s_.-]+(?=[^\W_])|\s+", "_", letters.strip().casefold())


def matches(name: str, columns: Iterable[Any]) -> list[Any]:
    """Find the columns that a name may mean: those spelt exactly like it, or else those of its `normalised_name`."""
    columns = list(columns)
    exact = [column for column in columns if column == name]
    return exact or [column for column in columns if normalised_name(column) == normalised_name(name)]


def first_pair(pairs: Sequence[Pair], columns: Iterable[Any]) -> Pair | None:
    """Find the first pair whose two names are both among the columns."""
    columns = list(columns)
    return next((pair for pair in pairs if all(matches(name, columns) for name in pair)), None)


def is_blank(row: Sequence[Any]) -> bool:
    return not any(cell != "" and not str(cell).isspace() for cell in row)


def header_of(rows: Sequence[Sequence[Any]], coords: Sequence[Pair]) -> int:
    """Find the position of the header, which is the first row that names the coordinates.

    Failing that, it is the first row that is about as full as most, which a title is not.
    """
    start = rows[:SEARCHED_ROWS]
    for position, row in enumerate(start):
        if first_pair(coords, (str(cell).strip() for cell in row)):
            return position
    filled_cells = [sum(not is_blank([cell]) for cell in row) for row in start]
    usual = statistics.median(filled_cells)
    return next(position for position, count in enumerate(filled_cells) if count >= usual - 1)


def frame_of(
    rows: list[list[Any]], numbers: list[int], label: str, unit: str, coords: Sequence[Pair], *, delimited: bool
) -> pd.DataFrame:
    """Make a frame from a file's rows that are not blank, with their `numbers` as its index.

    Rows above the header, and columns after its last name, are dropped. In a `delimited` file, a row of the wrong
    length is refused, because its values may have slipped into other columns. For messages, `label` names the file and
    `unit` is "line" or "row".
    """
    first = header_of(rows, coords) if rows else 0
    if len(rows) < first + 2:
        raise InputError(f"{label} has no rows of data.")
    header = [" ".join(str(cell).split()) for cell in rows[first]]
    while not header[-1]:
        header.pop()
    width = len(header)
    data = rows[first + 1 :]
    index = numbers[first + 1 :]
    # A row may end in empty fields, if that makes it as long as the header's row or as most rows.
    padded_widths = len(rows[first]), statistics.mode(map(len, data))
    for number, row in zip(index, data, strict=True):
        if len(row) == width:
            continue
        if delimited and (len(row) < width or len(row) not in padded_widths or not is_blank(row[width:])):
            raise InputError(
                f"{label}, {unit} {number}: {len(row)} fields, where the header has {width}. Every row needs a field "
                f"for each column, and every column a name in {unit} {numbers[first]}."
            )
        del row[width:]
    return pd.DataFrame(data, index=index, columns=header, dtype=object)
