"""Where a file or a store is: a local path, or a URL that fsspec understands."""

import functools
import os
import posixpath
import re
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import fsspec

from ppdist.errors import InputError
from ppdist.io.files import durable
from ppdist.io.files.file_systems import HTTP_SCHEMES, anonymously_if_need_be, file_system, scheme_of
from ppdist.io.files.fingerprint import digest
from ppdist.io.files.retries import RefusedError, is_out_of_space, no_space, redact, with_retries

PathLike = str | os.PathLike[str]
# How the names of the folders that `Location.scratch` makes begin.
SCRATCH_PREFIX = ".scratch-"
# What file systems call a file's ETag or its time of change, in the order of preference.
_VERSION_KEYS = ("ETag", "etag", "mtime", "LastModified", "last_modified", "created", "Last-Modified")
# A file's name with its suffix and any query, then `#`, then the name of a part of the file.
_FILE_AND_PART = re.compile(r"(?P<file>.*\.\w+(?:\?[^#]*)?)/?#(?P<part>[^/]+)", re.DOTALL)
_Result = TypeVar("_Result")


@dataclass(frozen=True, repr=False)
class Location:
    """The address of a file or a folder, with the operations that ppdist needs on it.

    It holds no connection, so each process that uses it brings its own credentials. It prints without any secret that
    its URL has.
    """

    url: str  # a local path is absolute, because workers have working directories of their own

    @classmethod
    def of(cls, source: PathLike) -> "Location":
        """The location that a user's path or URL names."""
        if not isinstance(source, str | os.PathLike) or not os.fspath(source):
            raise InputError(f"Expected a path or a URL, not {source!r:.80}.")
        text = os.fspath(source).removeprefix("file://")
        if "://" in text:
            return cls(text.rstrip("/"))
        return cls(os.path.abspath(Path(text).expanduser()))  # noqa: PTH100

    def __repr__(self) -> str:
        return redact(self.url)

    def __truediv__(self, key: str) -> "Location":
        return self.extended(f"/{key}")

    def extended(self, ending: str) -> "Location":
        """This location with more text at the end of its path. A URL keeps its query, which may be a token."""
        return Location(self.url.removesuffix(self.query).rstrip("/") + ending + self.query)

    @property
    def query(self) -> str:
        """The end of an HTTP URL from its question mark on, if it has one."""
        _, mark, query = self.url.partition("?")
        return mark + query if scheme_of(self.url) in HTTP_SCHEMES else ""

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def name(self) -> str:
        """The last part of the path, without a URL's query."""
        return Path(self.url).name if self.is_local else posixpath.basename(repr(self))

    @property
    def suffix(self) -> str:
        """The name's last suffix in lower case, such as `.tif`."""
        return Path(self.name).suffix.lower()

    def beside(self, name: str) -> "Location":
        """The location of a name that this file mentions. A relative name starts from this file's folder."""
        if "://" in name or Path(name).expanduser().is_absolute():
            return Location.of(name)
        if self.is_local:
            return Location.of(Path(self.url).parent / name)
        scheme, _, path = self.url.partition("?")[0].rpartition("://")
        joined = posixpath.join(posixpath.dirname(path), name)
        return Location(f"{scheme}://{posixpath.normpath(joined)}")

    def resolve(self) -> tuple[Any, str]:
        """The file system, and the path within it."""
        if self.is_local:
            return fsspec.filesystem("file"), Path(self.url).as_posix()
        return file_system(self.url)

    @property
    def file_system(self) -> Any:
        """The fsspec file system. Look it up for each attempt at a request, because a later one may be anonymous."""
        return self.resolve()[0]

    @property
    def path(self) -> str:
        """The path within the file system."""
        return self.resolve()[1]

    def attempt(self, action: Callable[[], _Result]) -> _Result:
        """Do something here that is safe to repeat. Remote faults are retried, and a full disk gets a clear error."""
        if not self.is_local:
            return with_retries(lambda: anonymously_if_need_be(action, self.url), repr(self))
        try:
            return action()
        except OSError as error:
            if is_out_of_space(error):
                raise no_space(repr(self), str(error.strerror)) from None
            raise

    def _call(self, method: str, *arguments: Any, **options: Any) -> Any:
        """Attempt one of the file system's methods, with this location's path as its first argument."""
        path = self.path
        return self.attempt(lambda: getattr(self.file_system, method)(path, *arguments, **options))

    def info(self) -> dict[str, Any] | None:
        """What fsspec knows of the file or folder, such as its `size` and `type`, or None if nothing is here.

        Unlike fsspec's `exists`, this does not take a fault for an absence.
        """
        try:
            return dict(self._call("info"))
        except (FileNotFoundError, NotADirectoryError):
            return None

    def exists(self) -> bool:
        return self.info() is not None

    def is_file(self) -> bool:
        """Whether a file can be seen here. Servers that give no listings also refuse to describe a folder."""
        try:
            return (self.info() or {}).get("type") == "file"
        except RefusedError:
            return False

    def hides_absence(self) -> bool:
        """Whether the server refuses even a made-up name beside this one, as a bucket without listings does."""
        try:
            self.extended(f".{uuid.uuid4().hex}").info()
        except RefusedError:
            return True
        return False

    def same_as(self, other: "Location") -> bool:
        """Whether two locations name the same file, once local symbolic links are followed."""
        if self.is_local and other.is_local:
            return Path(self.url).resolve() == Path(other.url).resolve()
        return self == other

    def read(self, start: int | None = None, end: int | None = None) -> bytes | None:
        """The file's bytes from `start` up to `end`, by default all of them. None if there is no such file."""
        try:
            return bytes(self._call("cat_file", start=start, end=end))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def names(self) -> list[str]:
        """The names of the files and folders in this folder. The list is empty if there is no such folder."""
        try:
            entries = [entry.rstrip("/") for entry in self._call("ls", detail=False)]
        except (FileNotFoundError, NotADirectoryError):
            return []
        path = self.path
        return [posixpath.basename(entry) for entry in entries if entry != path]

    def stamp(self, folder: str) -> str:
        """A digest that changes whenever a file in the named subfolder does."""
        files = (self / folder)._call("find", detail=True)
        prefix_length = len(self.path)
        versions = [(name[prefix_length:], *version_of(info)) for name, info in files.items()]
        return digest(sorted(versions))

    def write(self, content: bytes, *, new: bool = False) -> None:
        """Replace the file's content, so that a reader sees the old content or the new, and never a part.

        With `new`, the file is created exclusively, and `FileExistsError` is raised if it exists. A reader may then
        see a local file before it is whole.
        """
        if self.is_local:
            self.attempt(lambda: durable.write_file(Path(self.url), content, new=new))
        else:
            self._write_remote(content, new)

    def _write_remote(self, content: bytes, new: bool) -> None:
        system, path = self.resolve()
        options = {"mode": "create"} if new else {}
        try:
            if not system.async_impl:  # object stores have no folders, but the likes of SFTP do
                self.attempt(lambda: system.makedirs(posixpath.dirname(path), exist_ok=True))
            self._call("pipe_file", content, **options)
        except (FileNotFoundError, NotImplementedError) as error:
            raise InputError(f"{self} cannot be written: {redact(str(error)) or 'it is read-only'}.") from None

    def take(self, file: Path) -> None:
        """Put a finished local file here in one step, by uploading it or by renaming it within one file system."""
        if self.is_local:
            durable.move_file(file, Path(self.url))
            return
        path = self.path

        def upload() -> None:
            self.file_system.put_file(str(file), path)
            arrived = (self.info() or {}).get("size", 0)
            if arrived != file.stat().st_size:
                raise OSError(f"{arrived:,} of {file.stat().st_size:,} bytes arrived")

        self.attempt(upload)

    @property
    def scratch_folder(self) -> Path:
        """Where `scratch` makes its folders: in this one if that is local, else where the system keeps them."""
        return Path(self.url if self.is_local else tempfile.gettempdir())

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """A temporary local folder, from which `take` can move a file to a place beside this location."""
        make = functools.partial(tempfile.TemporaryDirectory, prefix=SCRATCH_PREFIX, dir=self.scratch_folder)
        with Location(str(self.scratch_folder)).attempt(make) as folder:
            yield Path(folder)

    def remove_if_empty(self) -> None:
        """Remove this folder if nothing is in it."""
        system, path = self.resolve()
        if not system.async_impl:  # an object store has no empty folders
            with suppress(OSError):
                system.rmdir(path)

    def remove(self) -> None:
        """Remove this file, or this folder with all in it. The name is taken as it stands, never as a pattern."""
        info = self.info()
        if info is None:
            return
        system, path = self.resolve()
        with suppress(FileNotFoundError):
            if info["type"] == "file":
                self._call("rm_file")
                return
            if self.is_local or not any(character in path for character in "*?["):
                self._call("rm", recursive=True)
            # S3 reports the keys that a bulk delete has left inside a reply of success, and s3fs does not look there.
            for file in self._call("find"):
                self.attempt(functools.partial(system.rm_file, file))


def version_of(info: dict[str, Any]) -> tuple[Any, Any]:
    """A file's size, and its ETag or else its time of change, from what `Location.info` gives."""
    version = next((info[key] for key in _VERSION_KEYS if key in info), None)
    return info.get("size"), version


def split_part(source: PathLike) -> tuple[Location, str | None]:
    """Split a name such as `plots.xlsx#2021` into the file, and the sheet, layer, band or code page that is meant.

    The part is None if there is no `#`, or if a file exists whose own name has the `#` in it.
    """
    whole = Location.of(source)
    match = _FILE_AND_PART.fullmatch(whole.url)
    if match is None or (not whole.url.startswith("http") and _is_known_to_exist(whole)):
        return whole, None
    return Location(match["file"]), match["part"]


def _is_known_to_exist(location: Location) -> bool:
    try:
        return location.exists()
    except RefusedError:  # a bucket without listings answers so for every name that it lacks
        return False
