"""Folders and ZIP archives, as the files that they hold."""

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

GEODATABASE = ".gdb"  # a folder that counts as one file
_DEPTH = 3  # of the subfolders that are searched. Downloads nest this deep, and a whole disk must not be walked.
_HIDDEN = re.compile(r"(^|/)(\.(?!\.?/)|__MACOSX|~\$)")  # the shadows that macOS and Excel leave beside a file
_ZARR_MARKS = {"zarr.json", ".zgroup", ".zarray"}


def names_in(location: Location) -> list[str] | None:
    """The relative paths of the files in a folder or a ZIP archive. None if the location is neither."""
    if location.suffix == ".zip":
        with _archive(location) as archive:
            return _datasets(archive.namelist())
    if location.suffix in (GEODATABASE, ".zarr"):
        return None
    if location.is_local:
        return _datasets(_walk(Path(location.url))) if Path(location.url).is_dir() else None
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
    """Unpack a ZIP archive into a folder. One that is past the limit is refused first."""
    with _archive(location) as archive:
        require_small(location, sum(member.file_size for member in archive.infolist()))
        for member in archive.infolist():
            path = _path_of(member.filename)
            if path and not path.endswith("/") and not _HIDDEN.search(path):
                member.filename = path
                archive.extract(member, folder)


@contextmanager
def _archive(location: Location) -> Iterator[zipfile.ZipFile]:
    is_on_disk = location.is_local and location.is_file()
    try:
        with zipfile.ZipFile(location.url if is_on_disk else io.BytesIO(bytes_of(location))) as archive:
            yield archive
    except (zipfile.BadZipFile, EOFError, RuntimeError, zlib.error, lzma.LZMAError) as error:
        reason = "it has a password" if "password" in str(error) else error
        raise InputError(f"{location} cannot be decompressed: {reason}. Unpack it, or fetch it again.") from None


def _walk(folder: Path) -> list[str]:
    found: list[str] = []
    for parent, folders, files in os.walk(folder):
        relative = Path(parent).relative_to(folder)
        is_zarr = not _ZARR_MARKS.isdisjoint(files)
        if is_zarr or len(relative.parts) == _DEPTH:
            folders.clear()
        if not is_zarr:
            found += [(relative / name).as_posix() for name in files]
    return found


def _path_of(member: str) -> str:
    """A member's path within its folder. Windows writes backslashes, and may zip a geodatabase without its folder."""
    path = "/".join(part for part in member.replace("\\", "/").lstrip("/").split("/") if part not in (".", ".."))
    is_loose = re.fullmatch(r"a[0-9a-f]{8}\.[^/]+|gdb|timestamps", path) and not path.endswith((".csv", ".txt"))
    return f"geodatabase{GEODATABASE}/{path}" if is_loose else path


def _datasets(members: list[str]) -> list[str]:
    """The paths that a user would call files: none that are hidden, and a geodatabase as a whole."""
    paths = (re.sub(r"(?i)(\.gdb)/.*", r"\1", _path_of(member)) for member in members)
    return sorted({path for path in paths if path and not path.endswith("/") and not _HIDDEN.search(path)})
