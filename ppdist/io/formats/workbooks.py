"""Sheets of Excel and OpenDocument files."""

import io
from collections.abc import Sequence
from typing import Any

import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook

from ppdist.errors import InputError, listing
from ppdist.io.formats.content import bytes_of, members
from ppdist.io.formats.header import Pair, first_pair, frame_of, header_of, is_blank, matches
from ppdist.io.location import Location


def read_sheet(location: Location, name: str | None, coords: Sequence[Pair]) -> pd.DataFrame:
    """The one that is named, or else the only one that has coordinates. Its index holds the rows' numbers."""
    if (content := bytes_of(location)).startswith(b"PK"):
        members(location, content)
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names if name is None else matches(name, book.sheet_names)
        sheets = {each: _filled_rows(book.get_sheet_by_name(each)) for each in names}
    except CalamineError as error:
        raise InputError(
            f"{location} cannot be read as a workbook: {error}. Remove any password. If it is text, name it .csv."
        ) from None
    filled = {each: list(rows.values()) for each, rows in sheets.items() if rows}
    located = [each for each, rows in filled.items() if first_pair(coords, rows[header_of(rows, coords)])]
    if len(chosen := located or list(filled) or names) != 1:
        raise InputError(
            f"{location.name} has the sheets {listing(chosen or book.sheet_names)}. Name one, as in "
            f"{location.name}#{(chosen or book.sheet_names or ['Sheet1'])[0]}."
        )
    rows = sheets[chosen[0]]
    return frame_of(list(rows.values()), list(rows), f"{location.name}, row", coords, delimited=False)


def _filled_rows(sheet: Any) -> dict[int, list[Any]]:
    """Numbers stay numbers, whatever format they are shown in. A whole one may be an identifier."""
    rows = enumerate(sheet.to_python(), (sheet.start or (0, 0))[0] + 1)
    return {
        number: [int(cell) if isinstance(cell, float) and cell.is_integer() else cell for cell in row]
        for number, row in rows
        if not is_blank(row)
    }
