"""Reading and writing CSV."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

import fsspec
import pandas as pd

from ppdist.errors import InputError
from ppdist.io.files.content import content_of, decode, start_of
from ppdist.io.files.location import Location
from ppdist.io.tables.header import SEARCHED_ROWS, Pair, first_pair, frame_of, is_blank

_DELIMITERS = "\t;|, "  # a comma may also be a decimal mark, and a space part of anything, so those lose a tie
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?|-")
_UNQUOTED_BREAK = re.compile("[\r\v\f\x1c-\x1e\x85\u2028\u2029]")  # Python's writer quotes a cell only for "\n"


def read_delimited(location: Location, encoding: str | None, coords: Sequence[Pair]) -> tuple[pd.DataFrame, str]:
    """Every cell as text, so that nothing is guessed, with the line numbers as the index; and the delimiter."""
    text = decode(content_of(location), location, encoding)
    if re.match(r'\s*(\[?\s*\{\s*"|<(\?xml|!doctype|html|kml|gpx)\b)', text, re.IGNORECASE):
        raise InputError(
            f"{location.name} holds JSON, XML or a web page, and not a text table. If it is a GIS file, give it the "
            "suffix of its format, such as .geojson or .kml. Else save the table as CSV."
        )
    if stated := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # Excel's way to name the separator
        text = text[stated.end() :]
    delimiter = stated[1] if stated else max(_DELIMITERS, key=lambda each: _fitness(text[:200_000], each, coords))
    reader, rows, lines = _reader(text, delimiter), [], list[int]()
    try:
        for row in reader:
            end = reader.line_num  # type: ignore[attr-defined]
            if end > (lines[-1] if lines else 0) + 1 and _swallows_rows(row, delimiter):
                raise csv.Error("a quotation mark opens a field that takes in whole rows")
            if "".join(row).strip():
                rows.append(row)
                lines.append(end)
    except csv.Error as error:
        raise InputError(
            f"{location.name}, after line {lines[-1] if lines else 0}, is not valid CSV: {error}. Check its quotes."
        ) from None
    return frame_of(rows, lines, f"{location.name}, line", coords, delimited=True), delimiter


def names_coordinates(location: Location, coords: Sequence[Pair]) -> bool:
    """Whether one of a text file's first lines has the names of a pair of coordinates, between any delimiters."""
    text = start_of(location).replace(b"\0", b"").decode(errors="ignore")
    return any(_fitness(text, delimiter, coords)[0] for delimiter in _DELIMITERS)


def _swallows_rows(row: list[str], delimiter: str) -> bool:
    later = (line for cell in row for line in cell.splitlines()[1:])
    return any(line.count(delimiter) >= max(len(row) - 1, 1) and re.search(r"\d", line) for line in later)


def _reader(text: str, delimiter: str) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def _fitness(text: str, delimiter: str, coords: Sequence[Pair]) -> tuple[bool, bool, int]:
    """Whether it shows the coordinates' names, and else how many of the first rows it splits alike."""
    rows = []
    with suppress(csv.Error):
        for row in itertools.islice(itertools.filterfalse(is_blank, _reader(text, delimiter)), SEARCHED_ROWS):
            rows.append([cell.strip() for cell in row])
    widths = collections.Counter(len(row) for row in rows if len(row) > 1)
    named = any(first_pair(coords, row) for row in rows if 2 * widths[len(row)] >= len(rows) or delimiter != " ")
    return named, delimiter != " " and bool(widths), max(widths.values(), default=0)


def _inert(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets the apostrophe that keeps it text."""
    runs = isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if runs and not _NUMBER.fullmatch(str(cell).strip()) else cell


def write_delimited(frame: pd.DataFrame, location: Location) -> None:
    """Write a CSV file whose text a spreadsheet does not run, and whose line breaks stay inside their cells."""
    safe = frame.apply(lambda column: column if pd.api.types.is_numeric_dtype(column) else column.map(_inert))
    texts = itertools.chain(safe.columns, *(cells for _, cells in safe.select_dtypes(exclude="number").items()))
    has_breaks = any(isinstance(text, str) and _UNQUOTED_BREAK.search(text) for text in texts)
    content = io.BytesIO()
    safe.rename(columns=_inert).to_csv(
        content,
        index=False,
        compression=fsspec.utils.infer_compression(location.name),
        lineterminator="\n",
        quoting=csv.QUOTE_NONNUMERIC if has_breaks else csv.QUOTE_MINIMAL,
    )
    location.write(content.getvalue())
