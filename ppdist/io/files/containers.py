"""Listing and unpacking the files that a folder or a ZIP archive holds."""

import io
import lzma
import os
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ppdist.errors import InputError
from ppdist.io.files.content import bytes_of, require_small
from ppdist.io.files.location import Location

# The suffix of an Esri file geodatabase, which is a folder that counts as one file.
GEODATABASE = ".gdb"
# The names of the files inside a geodatabase.
_GEODATABASE_MEMBER = re.compile(r"a[0-9a-f]{8}\.[^/]+|gdb|timestamps")
# How many levels of subfolders are searched: as deep as downloads nest, without walking a whole disk.
_SEARCH_DEPTH = 3
# Paths of dot files, of macOS's resource forks and of Excel's lock files, none of which is a user's data.
_HIDDEN = re.compile(r"(^|/)(\.(?!\.?/)|__MACOSX|~\$)")
# A folder with one of these files is a Zarr store, and not a collection of datasets.
_ZARR_MARKS = {"zarr.json", ".zgroup", ".zarray"}


def names_in(location: Location) -> list[str] | None:
    """The relative paths of the files in a folder or a ZIP archive. None if the location is neither."""
    if location.suffix == ".zip":
        with _archive(location) as archive:
            return _datasets(archive.namelist())
    if location.suffix in (GEODATABASE, ".zarr"):
        return None
    if location.is_local:
        folder = Path(location.url)
        return _datasets(_walk(folder)) if folder.is_dir() else None
    if location.suffix or location.url.startswith("http") or location.is_file():
        return None
    names = location.names()
    return _datasets(names) if names and _ZARR_MARKS.isdisjoint(names) else None


@contextmanager
def unpacked(location: Location) -> Iterator[Location]:
    """The folder under which the paths of `names_in` are found. For a ZIP archive, that is a temporary one."""
    if location.suffix != ".zip":
        yield location
        return
    with tempfile.TemporaryDirectory(prefix="ppdist-") as folder:
        extract(location, Path(folder))
        yield Location.of(folder)


def extract(location: Location, folder: Path) -> None:
    """Unpack a ZIP archive into a folder. An archive that would exceed `BYTE_LIMIT` is refused first."""
    with _archive(location) as archive:
        require_small(location, sum(member.file_size for member in archive.infolist()))
        for member in archive.infolist():
            path = _path_of(member.filename)
            if _is_visible_file(path):
                member.filename = path
                archive.extract(member, folder)


@contextmanager
def _archive(location: Location) -> Iterator[zipfile.ZipFile]:
    """Open a ZIP archive, and report any failure to decompress it during the block as an `InputError`."""
    is_on_disk = location.is_local and location.is_file()
    try:
        with zipfile.ZipFile(location.url if is_on_disk else io.BytesIO(bytes_of(location))) as archive:
            yield archive
    except (zipfile.BadZipFile, EOFError, RuntimeError, zlib.error, lzma.LZMAError) as error:
        reason = "it has a password" if "password" in str(error) else error
        raise InputError(f"{location} cannot be decompressed: {reason}. Unpack it, or fetch it again.") from None


def _walk(folder: Path) -> list[str]:
    """The relative paths of the files under a local folder, down to `_SEARCH_DEPTH` and outside Zarr stores."""
    paths: list[str] = []
    for parent, subfolders, files in os.walk(folder):
        relative = Path(parent).relative_to(folder)
        is_zarr = not _ZARR_MARKS.isdisjoint(files)
        if is_zarr or len(relative.parts) == _SEARCH_DEPTH:
            subfolders.clear()
        if not is_zarr:
            paths += [(relative / name).as_posix() for name in files]
    return paths


def _path_of(member: str) -> str:
    """A member's path within its folder. Windows writes backslashes, and may zip a geodatabase without its folder."""
    parts = member.replace("\\", "/").lstrip("/").split("/")
    path = "/".join(part for part in parts if part not in (".", ".."))
    if _GEODATABASE_MEMBER.fullmatch(path) and not path.endswith((".csv", ".txt")):
        return f"geodatabase{GEODATABASE}/{path}"
    return path


def _is_visible_file(path: str) -> bool:
    return bool(path) and not path.endswith("/") and not _HIDDEN.search(path)


def _datasets(members: list[str]) -> list[str]:
    """The paths that a user would call files: none that are hidden, and a geodatabase as a whole."""
    paths = (re.sub(r"(?i)(\.gdb)/.*", r"\1", _path_of(member)) for member in members)
    return sorted(set(filter(_is_visible_file, paths)))
