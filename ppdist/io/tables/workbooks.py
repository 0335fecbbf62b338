"""Reading a sheet of an Excel or OpenDocument workbook."""

import io
import re
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any

import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook

from ppdist.errors import InputError, listing
from ppdist.io.files.content import bytes_of, members
from ppdist.io.files.location import Location
from ppdist.io.tables.header import Pair, first_pair, frame_of, header_of, is_blank, matches

# The reader sets aside memory for a sheet's whole rectangle, filled or not. A workbook within the limit of 1 GiB has
# fewer filled cells than this, at the 25 bytes that the shortest takes.
_CELL_LIMIT = 50_000_000
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c\s[^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')


def read_sheet(location: Location, name: str | None, coords: Sequence[Pair]) -> pd.DataFrame:
    """Read the sheet that is named, or else the only one that has coordinates. The index holds the rows' numbers."""
    sheets, all_names = _read_sheets(location, name)
    filled = {title: list(rows.values()) for title, rows in sheets.items() if rows}
    located = [title for title, rows in filled.items() if first_pair(coords, rows[header_of(rows, coords)])]
    candidates = located or list(filled) or list(sheets)
    if len(candidates) != 1:
        offered = candidates or all_names
        example = offered[0] if offered else "Sheet1"
        raise InputError(
            f"{location.name} has the sheets {listing(offered)}. Name one, as in {location.name}#{example}."
        )
    rows = sheets[candidates[0]]
    return frame_of(list(rows.values()), list(rows), location.name, "row", coords, delimited=False)


def _read_sheets(location: Location, name: str | None) -> tuple[dict[str, dict[int, list[Any]]], list[str]]:
    """Return the filled rows of each sheet that `name` may mean, or of every sheet, and the names of all sheets."""
    content = bytes_of(location)
    if content.startswith(b"PK"):  # a ZIP archive, as all formats but .xls are
        _require_small_sheets(location, content)
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        titles = book.sheet_names if name is None else matches(name, book.sheet_names)
        return {title: _filled_rows(book.get_sheet_by_name(title)) for title in titles}, book.sheet_names
    except CalamineError as error:
        raise InputError(
            f"{location} cannot be read as a workbook: {error}. Remove any password. If it is text, name it .csv."
        ) from None


def _require_small_sheets(location: Location, content: bytes) -> None:
    """Refuse a workbook that unpacks past the limit, or in which a stray cell stretches a sheet past it."""
    sheets = [name for name in members(location, content) if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name)]
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name in sheets:
            try:
                rows, columns = _filled_extent(archive, name)
            except (zipfile.BadZipFile, zlib.error, EOFError) as error:
                raise InputError(f"{location} cannot be decompressed: {error}") from None
            if rows * columns > _CELL_LIMIT:
                raise InputError(
                    f"{location.name} has a sheet whose cells reach over {rows:,} rows and {columns:,} columns, which "
                    "is past the limit for a table. Delete any stray cell far from the rest, or save the sheet as CSV."
                )


def _filled_extent(archive: zipfile.ZipFile, sheet: str) -> tuple[int, int]:
    """The last row and the last column of a sheet that hold a value."""
    last_row = 0
    letters = {b""}
    tail = b""
    with archive.open(sheet) as file:
        for piece in iter(lambda: file.read(2**20), b""):
            cells = _FILLED_CELL.findall(tail + piece)
            letters.update(column for column, _ in cells)
            if cells:
                last_row = max(last_row, int(cells[-1][1]))
            tail = piece[-200:]  # a cell's tag may straddle two pieces
    last_column = 0
    for letter in max(letters, key=lambda name: (len(name), name)):
        last_column = 26 * last_column + letter - ord("A") + 1
    return last_row, last_column


def _filled_rows(sheet: Any) -> dict[int, list[Any]]:
    """Return a sheet's rows that are not blank, by their numbers from 1.

    Numbers stay numbers, whatever format they are shown in. Whole ones become integers, because they may be
    identifiers.
    """
    first_row, _ = sheet.start or (0, 0)
    rows = enumerate(sheet.to_python(), first_row + 1)
    return {
        number: [int(cell) if isinstance(cell, float) and cell.is_integer() else cell for cell in row]
        for number, row in rows
        if not is_blank(row)
    }
