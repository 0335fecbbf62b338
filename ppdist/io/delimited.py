"""Reading and writing CSV."""

import codecs
import csv
import io
import lzma
import re
import zipfile
import zlib

import fsspec
import pandas as pd

from ppdist.errors import InputError
from ppdist.io.location import Location

_DELIMITERS = ",;\t|"
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?|-")


def read_delimited(location: Location) -> pd.DataFrame:
    """Every cell as text, so that nothing is guessed. The index holds the line numbers."""
    text = _decode(content_of(location), location)
    if stated := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # Excel's way to name the separator
        text = text[stated.end() :]
    first = next((line for line in io.StringIO(text, newline="") if line.strip()), "")
    delimiter = max(_DELIMITERS, key=lambda candidate: len(next(csv.reader([first], delimiter=candidate))))
    delimiter = stated[1] if stated else delimiter
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True)
    header: list[str] = []
    rows, lines = [], []
    try:
        for row in reader:
            if not "".join(row).strip():
                continue
            if not header:
                header = [name.strip() for name in row]
                while not header[-1]:
                    header.pop()
                continue
            if len(row) < len(header) or "".join(row[len(header) :]).strip():
                raise InputError(
                    f"{location.name}, line {reader.line_num}: {len(row)} fields, where the header has "
                    f"{len(header)}. The first line must name the columns, and every row needs a field for each."
                )
            rows.append(row[: len(header)])
            lines.append(reader.line_num)
    except csv.Error as error:
        raise InputError(f"{location.name}, line {reader.line_num}, is not valid CSV: {error}.") from None
    if not rows:
        raise InputError(f"{location.name} has no rows of data.")
    return pd.DataFrame(rows, index=lines, columns=header, dtype=object)


def content_of(location: Location) -> bytes:
    if (content := location.read()) is None:
        raise InputError(f"{location} {'is a folder, not a table' if location.exists() else 'does not exist'}.")
    try:
        with fsspec.compression.compr[fsspec.utils.infer_compression(location.name)](
            io.BytesIO(content), mode="r"
        ) as file:
            return bytes(file.read())
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"{location} cannot be decompressed: {error}") from None


def _decode(content: bytes, location: Location) -> str:
    utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if not utf16 and b"\0" in content:
        raise InputError(f"{location.name} is not a text table. Save it as CSV, in UTF-8.")
    try:
        return content.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{location.name}, line {line}, is not UTF-8 text. Save the file as CSV UTF-8.") from None


def _inert(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets the apostrophe that keeps it text."""
    runs = isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if runs and not _NUMBER.fullmatch(str(cell).strip()) else cell


def write_delimited(frame: pd.DataFrame, location: Location) -> None:
    safe = frame.apply(lambda column: column if pd.api.types.is_numeric_dtype(column) else column.map(_inert))
    content = io.BytesIO()
    compression = fsspec.utils.infer_compression(location.name)
    safe.rename(columns=_inert).to_csv(content, index=False, compression=compression, lineterminator="\n")
    location.write(content.getvalue())
