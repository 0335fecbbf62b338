"""Reading and writing CSV and other delimited text."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import fsspec
import pandas as pd

from ppdist.errors import InputError
from ppdist.io.files.content import content_of, decode, start_of
from ppdist.io.files.location import Location
from ppdist.io.tables.header import SEARCHED_ROWS, Pair, first_pair, frame_of, is_blank

_DELIMITERS = "\t;|, "  # a comma may also be a decimal mark, and a space part of anything, so those lose a tie
_SNIFFED_CHARACTERS = 200_000  # the delimiter is chosen from this much text, which allows 4,000 for each searched row
_MARKUP = re.compile(r'\s*(\[?\s*\{\s*"|<(\?xml|!doctype|html|kml|gpx)\b)', re.IGNORECASE)
_STATED_DELIMITER = re.compile(r'"?sep=(.)"?(?=[\r\n])')  # Excel's way to name the separator
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?|-")
_UNQUOTED_BREAK = re.compile("[\r\v\f\x1c-\x1e\x85\u2028\u2029]")  # Python's writer quotes a cell only for "\n"


def read_delimited(location: Location, encoding: str | None, coords: Sequence[Pair]) -> tuple[pd.DataFrame, str]:
    """Read a text table, and return its cells and its delimiter.

    Every cell stays text, so that nothing is guessed, and the index holds the line numbers. `coords` are the pairs of
    names that the coordinates may have, by which the delimiter and the header are recognised.
    """
    text = decode(content_of(location), location, encoding)
    if _MARKUP.match(text):
        raise InputError(
            f"{location.name} holds JSON, XML or a web page, and not a text table. If it is a GIS file, give it the "
            "suffix of its format, such as .geojson or .kml. Else save the table as CSV."
        )
    stated = _STATED_DELIMITER.match(text)
    if stated:
        delimiter = stated[1]
        text = text[stated.end() :]
    else:
        start = text[:_SNIFFED_CHARACTERS]
        delimiter = max(_DELIMITERS, key=lambda candidate: _score(start, candidate, coords))
    rows, lines = _split_rows(text, delimiter, location.name)
    return frame_of(rows, lines, location.name, "line", coords, delimited=True), delimiter


def _split_rows(text: str, delimiter: str, label: str) -> tuple[list[list[str]], list[int]]:
    """Return the rows that are not blank, and the number of the line on which each ends."""
    reader = _reader(text, delimiter)
    rows = []
    lines = []
    previous_end = 0
    try:
        for row in reader:
            end = reader.line_num  # type: ignore[attr-defined]
            if end > previous_end + 1 and _swallows_rows(row, delimiter):
                raise csv.Error("a quotation mark opens a field that takes in whole rows")
            if "".join(row).strip():
                rows.append(row)
                lines.append(end)
                previous_end = end
    except csv.Error as error:
        raise InputError(f"{label}, after line {previous_end}, is not valid CSV: {error}. Check its quotes.") from None
    return rows, lines


def names_coordinates(location: Location, coords: Sequence[Pair]) -> bool:
    """Whether one of a text file's first lines has the names of a pair of coordinates, between any delimiters."""
    text = start_of(location).replace(b"\0", b"").decode(errors="ignore")
    return any(_score(text, delimiter, coords).shows_coordinates for delimiter in _DELIMITERS)


def _swallows_rows(row: list[str], delimiter: str) -> bool:
    """Whether a quoted cell holds lines that look like rows of data, as it does after a stray quotation mark."""
    continuation_lines = (line for cell in row for line in cell.splitlines()[1:])
    delimiters_per_row = max(len(row) - 1, 1)
    return any(line.count(delimiter) >= delimiters_per_row and re.search(r"\d", line) for line in continuation_lines)


def _reader(text: str, delimiter: str) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


class _Score(NamedTuple):
    """How well a delimiter suits a text. Scores compare field by field, so the first field counts most."""

    shows_coordinates: bool  # a row has the names of a pair of coordinates
    splits_rows: bool  # some row has several fields, which proves nothing if the delimiter is a space
    consistent_rows: int  # how many rows have the most common number of fields


def _score(text: str, delimiter: str, coords: Sequence[Pair]) -> _Score:
    """Judge a delimiter by the first rows that are not blank."""
    rows = []
    with suppress(csv.Error):
        for row in itertools.islice(itertools.filterfalse(is_blank, _reader(text, delimiter)), SEARCHED_ROWS):
            rows.append([cell.strip() for cell in row])
    widths = collections.Counter(len(row) for row in rows if len(row) > 1)
    # Spaces also split a title into words, so with them a header must be as wide as half of the rows.
    headers = [row for row in rows if delimiter != " " or 2 * widths[len(row)] >= len(rows)]
    return _Score(
        shows_coordinates=any(first_pair(coords, row) for row in headers),
        splits_rows=delimiter != " " and bool(widths),
        consistent_rows=max(widths.values(), default=0),
    )


def _escape_formula(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula, so that it stays text."""
    is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if is_formula and not _NUMBER.fullmatch(str(cell).strip()) else cell


def write_delimited(frame: pd.DataFrame, location: Location) -> None:
    """Write a CSV file whose text a spreadsheet does not run, and whose line breaks stay inside their cells."""
    safe = frame.apply(lambda column: column if pd.api.types.is_numeric_dtype(column) else column.map(_escape_formula))
    text_columns = [cells for _, cells in safe.select_dtypes(exclude="number").items()]
    texts = itertools.chain(safe.columns, *text_columns)
    has_breaks = any(isinstance(text, str) and _UNQUOTED_BREAK.search(text) for text in texts)
    content = io.BytesIO()
    safe.rename(columns=_escape_formula).to_csv(
        content,
        index=False,
        compression=fsspec.utils.infer_compression(location.name),
        lineterminator="\n",
        quoting=csv.QUOTE_NONNUMERIC if has_breaks else csv.QUOTE_MINIMAL,
    )
    location.write(content.getvalue())
