"""Reading the whole file of a table into memory: its bytes, decompressed if need be, and their text."""

import codecs
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator

import fsspec

from ppdist.errors import InputError, warn
from ppdist.io.files.location import Location

# The largest file that is read whole. This round number keeps a wrong file, or a small archive that unpacks to a huge
# one, from exhausting the memory.
BYTE_LIMIT = 2**30
# How many bytes are decompressed at a time.
_PIECE_BYTES = 2**20
# The encoding that each byte order mark announces. UTF-32 comes first, because its mark can start with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# The first bytes of a ZIP archive, which an .xlsx workbook is, and of an .xls workbook.
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# How many bytes are examined to recognise UTF-16 that has no byte order mark: a round number, for a few rows.
_SAMPLE_BYTES = 2000
# How many characters are quoted on either side of a letter whose code page is in doubt.
_QUOTED_CHARACTERS = 20


def require_small(location: Location, size: int) -> None:
    """Raise if `size`, the number of bytes that a file holds or unpacks to, exceeds `BYTE_LIMIT`."""
    if size > BYTE_LIMIT:
        raise InputError(
            f"{location.name} holds more than {BYTE_LIMIT / 2**30:g} GiB, the limit for a table. Keep only the "
            "columns that are needed, or split it."
        )


def bytes_of(location: Location) -> bytes:
    """A file's bytes as they are stored. Raises if it is missing or too large."""
    info = location.info() or {}
    require_small(location, info.get("size") or 0)
    content = location.read()
    if content is None:
        raise InputError(f"{location} {'is a folder, not a table' if location.exists() else 'does not exist'}.")
    return content


def members(location: Location, content: bytes) -> list[str]:
    """The names of the files in the ZIP archive whose bytes are `content`, without hidden files and macOS's extras."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            require_small(location, sum(member.file_size for member in archive.infolist()))
            return [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
    except zipfile.BadZipFile as error:
        raise InputError(f"{location} cannot be decompressed: {error}") from None


def content_of(location: Location) -> bytes:
    """A file's bytes, decompressed if its name says so. One past the limit is refused without being held in memory."""
    content = bytes_of(location)
    if fsspec.utils.infer_compression(location.name) is None:
        return content
    # Compressed files state no size that can be relied on, so a first pass only counts.
    size = 0
    for piece in _decompressed_pieces(location, content):
        size += len(piece)
        require_small(location, size)
    whole = io.BytesIO()
    whole.writelines(_decompressed_pieces(location, content))
    return whole.getvalue()


def start_of(location: Location) -> bytes:
    """The first mebibyte of a file, decompressed if its name says so."""
    if location.is_local and fsspec.utils.infer_compression(location.name) is None:
        return location.read(0, _PIECE_BYTES) or b""
    return next(_decompressed_pieces(location, bytes_of(location)), b"")


def _decompressed_pieces(location: Location, content: bytes) -> Iterator[bytes]:
    """Decompress a file's bytes a piece at a time, by the method that its suffix names, if any."""
    compression = fsspec.utils.infer_compression(location.name)
    options = {}
    if compression == "zip":
        names = members(location, content)
        if len(names) != 1:
            raise InputError(f"{location.name} holds {len(names)} files. Unpack it, and name the table.")
        options["filename"] = names[0]
    try:
        with fsspec.compression.compr[compression](io.BytesIO(content), mode="r", **options) as file:
            yield from iter(lambda: file.read(_PIECE_BYTES), b"")
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"{location} cannot be decompressed: {error}") from None


def known_encoding(location: Location, name: str) -> str:
    """The name that follows `#` in a file's address, checked to be that of a text encoding."""
    try:
        b"a".decode(name, "ignore")
    except (LookupError, UnicodeError):
        raise InputError(
            f"In {location.name}#{name}, what follows # must be a code page, such as cp1250 or shift_jis."
        ) from None
    return name


def decode(content: bytes, location: Location, encoding: str | None) -> str:
    """The text of a table's file.

    A byte order mark decides the encoding, or else the user's `encoding` does. Without either, the text is taken for
    UTF-16 if it looks so, and otherwise for UTF-8, or failing that for Windows-1252 with a warning.
    """
    if content.startswith(_WORKBOOK_SIGNATURES):
        raise InputError(f"{location.name} is not a text table. If it holds a workbook, unpack it or name it .xlsx.")
    declared = _declared_encoding(content, location, encoding)
    name = declared or _guessed_encoding(content[:_SAMPLE_BYTES])
    try:
        text = content.decode(name)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if declared or b"\0" in content:
            raise InputError(
                f"{location.name}, line {line}, is not text in {name.removesuffix('-sig')}. Save it as CSV UTF-8, "
                "or as a GeoPackage if it is a GIS file."
            ) from None
        text = _decode_as_western(content, location, line)
    if "\0" in text:
        raise InputError(f"{location.name} is not a text table. Save it as CSV in UTF-8, or as a GeoPackage.")
    return text.lstrip("\ufeff").rstrip("\x1a")  # a further byte order mark, and the end-of-file mark of DOS


def _declared_encoding(content: bytes, location: Location, encoding: str | None) -> str | None:
    """The encoding that a byte order mark or else the user names, or None if neither does."""
    for mark, name in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return name
    return known_encoding(location, encoding) if encoding else None


def _guessed_encoding(sample: bytes) -> str:
    """UTF-16 if the sample looks so, and otherwise UTF-8.

    In UTF-16, every other byte of a digit or a Latin letter is zero. It is recognised when zeros at even or at odd
    positions make up over a quarter of the sample, and those at the other positions under a twentieth.
    """
    size = max(len(sample), 1)
    even_zeros = sample[0::2].count(0) / size
    odd_zeros = sample[1::2].count(0) / size
    if odd_zeros > 0.25 > 5 * even_zeros:
        return "utf-16-le"
    if even_zeros > 0.25 > 5 * odd_zeros:
        return "utf-16-be"
    return "utf-8"


def _decode_as_western(content: bytes, location: Location, line: int) -> str:
    """Decode as Windows-1252 a file that is not UTF-8 at `line`.

    No file says which code page it has. So the commonest is tried, and a warning shows a word for the user to judge.
    """
    text = content.decode("cp1252", "replace")
    advice = f"name its code page, as in {location.name}#cp1250"
    # Western words seldom have three accents in a row, and a file that is partly UTF-8 has no one reading.
    if re.search(r"\ufffd|[^\0-\x7f]{3}|[ÃÂ][^\0-\x7f]", text):
        raise InputError(f"{location.name}, line {line}, is not UTF-8 text. Save it as CSV UTF-8, or {advice}.")
    word = _first_cell_beyond_ascii(text)
    warn(
        f"{location.name} is not UTF-8, and is read as Windows-1252, which gives {word!r} in line {line}. If that is "
        f"misspelt, {advice}."
    )
    return text


def _first_cell_beyond_ascii(text: str) -> str:
    """The part of a cell that surrounds the text's first character outside ASCII."""
    letter = re.search(r"[^\0-\x7f]", text)
    assert letter is not None
    position = letter.start()
    before = text[max(position - _QUOTED_CHARACTERS, 0) : position]
    after = text[position : position + _QUOTED_CHARACTERS]
    cell_boundary = re.compile(r'[,;\t\r\n"]')
    return cell_boundary.split(before)[-1] + cell_boundary.split(after)[0]
