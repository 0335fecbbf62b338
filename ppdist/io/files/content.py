"""A table's file as bytes, and as text."""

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

BYTE_LIMIT = 2**30
_PIECE = 2**20  # bytes that are decompressed at a time
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def require_small(location: Location, size: int) -> None:
    if size > BYTE_LIMIT:
        raise InputError(
            f"{location.name} holds more than {BYTE_LIMIT / 2**30:g} GiB, the limit for a table. Keep only the "
            "columns that are needed, or split it."
        )


def bytes_of(location: Location) -> bytes:
    require_small(location, (location.info() or {}).get("size") or 0)
    if (content := location.read()) is None:
        raise InputError(f"{location} {'is a folder, not a table' if location.exists() else 'does not exist'}.")
    return content


def members(location: Location, content: bytes) -> list[str]:
    """The files in a ZIP archive, without the shadows that macOS adds."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            require_small(location, sum(each.file_size for each in archive.infolist()))
            return [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
    except zipfile.BadZipFile as error:
        raise InputError(f"{location} cannot be decompressed: {error}") from None


def content_of(location: Location) -> bytes:
    """A file's bytes, decompressed if its name says so. One past the limit is refused without being held in memory."""
    content = bytes_of(location)
    if fsspec.utils.infer_compression(location.name) is None:
        return content
    # These formats state no size that can be relied on, so a first pass only counts.
    size = 0
    for piece in _pieces(location, content):
        size += len(piece)
        require_small(location, size)
    whole = io.BytesIO()
    whole.writelines(_pieces(location, content))
    return whole.getvalue()


def start_of(location: Location) -> bytes:
    """The first mebibyte of a file, decompressed if its name says so."""
    if location.is_local and fsspec.utils.infer_compression(location.name) is None:
        return location.read(0, _PIECE) or b""
    return next(_pieces(location, bytes_of(location)), b"")


def _pieces(location: Location, content: bytes) -> Iterator[bytes]:
    compression = fsspec.utils.infer_compression(location.name)
    options = {}
    if compression == "zip":
        if len(names := members(location, content)) != 1:
            raise InputError(f"{location.name} holds {len(names)} files. Unpack it, and name the table.")
        options["filename"] = names[0]
    try:
        with fsspec.compression.compr[compression](io.BytesIO(content), mode="r", **options) as file:
            yield from iter(lambda: file.read(_PIECE), b"")
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"{location} cannot be decompressed: {error}") from None


def known_encoding(location: Location, name: str) -> str:
    try:
        b"a".decode(name, "ignore")
    except (LookupError, UnicodeError):
        raise InputError(
            f"In {location.name}#{name}, what follows # must be a code page, such as cp1250 or shift_jis."
        ) from None
    return name


def decode(content: bytes, location: Location, encoding: str | None) -> str:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{location.name} is not a text table. If it holds a workbook, unpack it or name it .xlsx.")
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    name = marked or (encoding and known_encoding(location, encoding)) or _unmarked(content[:2000])
    try:
        text = content.decode(name)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if marked or encoding or b"\0" in content:
            raise InputError(
                f"{location.name}, line {line}, is not text in {name.removesuffix('-sig')}. Save it as CSV UTF-8, "
                "or as a GeoPackage if it is a GIS file."
            ) from None
        text = _western(content, location, line)
    if "\0" in text:
        raise InputError(f"{location.name} is not a text table. Save it as CSV in UTF-8, or as a GeoPackage.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _unmarked(start: bytes) -> str:
    """In UTF-16, every other byte of a digit is zero."""
    even, odd = (start[first::2].count(0) / max(len(start), 1) for first in (0, 1))
    return "utf-16-le" if odd > 0.25 > 5 * even else "utf-16-be" if even > 0.25 > 5 * odd else "utf-8"


def _western(content: bytes, location: Location, line: int) -> str:
    """No file says which code page it has. The commonest is tried, and a word is shown for the user to judge."""
    text, advice = content.decode("cp1252", "replace"), f"name its code page, as in {location.name}#cp1250"
    # Western words seldom have three accents in a row, and a file that is partly UTF-8 has no one reading.
    if re.search(r"\ufffd|[^\0-\x7f]{3}|[ÃÂ][^\0-\x7f]", text):
        raise InputError(f"{location.name}, line {line}, is not UTF-8 text. Save it as CSV UTF-8, or {advice}.")
    letter = re.search(r"[^\0-\x7f]", text)
    assert letter is not None
    before, after = text[max(letter.start() - 20, 0) : letter.start()], text[letter.start() :][:20]
    word = re.split(r'[,;\t\r\n"]', before)[-1] + re.split(r'[,;\t\r\n"]', after)[0]
    warn(
        f"{location.name} is not UTF-8, and is read as Windows-1252, which gives {word!r} in line {line}. If that is "
        f"misspelt, {advice}."
    )
    return text
