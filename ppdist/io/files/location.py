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
from ppdist.io.files.file_systems import HTTP_SCHEMES, anonymously_if_need_be, file_system, scheme_of
from ppdist.io.files.fingerprint import digest
from ppdist.io.files.retries import RefusedError, is_out_of_space, no_space, redact, with_retries

PathLike = str | os.PathLike[str]
SCRATCH_PREFIX = ".scratch-"
_Result = TypeVar("_Result")


@dataclass(frozen=True, repr=False)
class Location:
    """Just an address, so each process that uses it brings its own credentials."""

    url: str  # a local path is absolute, because workers have working directories of their own

    @classmethod
    def of(cls, source: PathLike) -> "Location":
        if not isinstance(source, str | os.PathLike) or not os.fspath(source):
            raise InputError(f"Expected a path or a URL, not {source!r:.80}.")
        text = os.fspath(source).removeprefix("file://")
        return cls(text.rstrip("/") if "://" in text else os.path.abspath(Path(text).expanduser()))  # noqa: PTH100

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
        return Path(self.url).name if self.is_local else posixpath.basename(repr(self))

    @property
    def suffix(self) -> str:
        return Path(self.name).suffix.lower()

    def beside(self, name: str) -> "Location":
        """What a name means in a file at this location: a relative one starts from the file's folder."""
        if "://" in name or Path(name).expanduser().is_absolute():
            return Location.of(name)
        if self.is_local:
            return Location.of(Path(self.url).parent / name)
        scheme, _, path = self.url.partition("?")[0].rpartition("://")
        return Location(f"{scheme}://{posixpath.normpath(posixpath.join(posixpath.dirname(path), name))}")

    def resolve(self) -> tuple[Any, str]:
        """The file system, and the path within it."""
        if self.is_local:
            return fsspec.filesystem("file"), Path(self.url).as_posix()
        return file_system(self.url)

    def attempt(self, action: Callable[[], _Result]) -> _Result:
        """Do something here that is safe to repeat. Remote faults are waited out, and a full disk is named."""
        if not self.is_local:
            return with_retries(lambda: anonymously_if_need_be(action, self.url), repr(self))
        try:
            return action()
        except OSError as error:
            if is_out_of_space(error):
                raise no_space(repr(self), str(error.strerror)) from None
            raise

    def _call(self, method: str, *arguments: Any, **options: Any) -> Any:
        path = self.resolve()[1]
        # The file system is looked up for each attempt, because a later one may be anonymous.
        return self.attempt(lambda: getattr(self.resolve()[0], method)(path, *arguments, **options))

    def info(self) -> dict[str, Any] | None:
        """None if nothing is here. Unlike fsspec's `exists`, this does not take a fault for an absence."""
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
        if self.is_local and other.is_local:
            return Path(self.url).resolve() == Path(other.url).resolve()
        return self == other

    def read(self, start: int | None = None, end: int | None = None) -> bytes | None:
        """The file's content, or None if there is no such file."""
        try:
            return bytes(self._call("cat_file", start=start, end=end))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def names(self) -> list[str]:
        """What this folder holds. Nothing, if there is no such folder."""
        try:
            entries = [entry.rstrip("/") for entry in self._call("ls", detail=False)]
        except (FileNotFoundError, NotADirectoryError):
            return []
        own = self.resolve()[1]
        return [posixpath.basename(entry) for entry in entries if entry != own]

    def stamp(self, folder: str) -> str:
        """Changes when any file in that folder of this one does."""
        files = (self / folder)._call("find", detail=True)
        start = len(self.resolve()[1])
        return digest(sorted((name[start:], *version_of(info)) for name, info in files.items()))

    def write(self, content: bytes, *, new: bool = False) -> None:
        """A reader sees the old content or the new, never a part. With `new`, a file that exists is an error."""
        if self.is_local:
            self.attempt(lambda: self._write_local(content, new))
        else:
            self._write_remote(content, new)

    def _write_local(self, content: bytes, new: bool) -> None:
        target = Path(self.url)
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target if new else target.with_name(f".{uuid.uuid4().hex}.partial")
        with draft.open("xb") as file:
            try:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())  # else a power cut could keep a record, and lose what it vouches for
            except BaseException:
                draft.unlink()
                raise
        draft.replace(target)

    def _write_remote(self, content: bytes, new: bool) -> None:
        system, path = self.resolve()
        try:
            if not system.async_impl:  # object stores have no folders, but the likes of SFTP do
                self.attempt(lambda: system.makedirs(posixpath.dirname(path), exist_ok=True))
            self._call("pipe_file", content, **({"mode": "create"} if new else {}))
        except (FileNotFoundError, NotImplementedError) as error:
            raise InputError(f"{self} cannot be written: {redact(str(error)) or 'it is read-only'}.") from None

    def take(self, file: Path) -> None:
        """Move a finished file here, in one step. A local one must be on the same file system."""
        if self.is_local:
            with file.open("r+b") as opened:
                os.fsync(opened.fileno())
            file.replace(self.url)
            _flush_folder(Path(self.url).parent)  # the caller may now delete what the file was made from
            return
        path = self.resolve()[1]

        def upload() -> None:
            self.resolve()[0].put_file(str(file), path)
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
        system, path = self.resolve()
        if not system.async_impl:  # an object store has no empty folders
            with suppress(OSError):
                system.rmdir(path)

    def remove(self) -> None:
        """A file, or a folder with all in it. The name is taken as it stands, never as a pattern."""
        if (info := self.info()) is None:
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


def _flush_folder(folder: Path) -> None:
    """Make a change of name in a folder outlast a power cut, on the systems that can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def version_of(info: dict[str, Any]) -> tuple[Any, Any]:
    """A file's size, and its ETag or else its time of change. File systems differ in what they call those."""
    keys = ("ETag", "etag", "mtime", "LastModified", "last_modified", "created", "Last-Modified")
    return info.get("size"), next((info[key] for key in keys if key in info), None)


def split_part(source: PathLike) -> tuple[Location, str | None]:
    """`plots.xlsx#2021` as the file, and the sheet, layer, band or code page that is meant in it."""
    whole = Location.of(source)
    found = re.fullmatch(r"(.*\.\w+(?:\?[^#]*)?)/?#([^/]+)", whole.url, re.DOTALL)
    if found is None or (not whole.url.startswith("http") and _is_seen(whole)):
        return whole, None
    return Location(found[1]), found[2]


def _is_seen(location: Location) -> bool:
    try:
        return location.exists()
    except RefusedError:  # a bucket without listings answers so for every name that it lacks
        return False
