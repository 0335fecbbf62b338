"""Where a file or a store is: a local path, or a URL that fsspec understands."""

import os
import posixpath
import re
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec

from ppdist.errors import InputError

PathLike = str | os.PathLike[str]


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
        """Without a password or a query, either of which may be a secret."""
        return self.url if self.is_local else re.sub(r"(?<=://)[^/]*@|\?.*", "", self.url)

    def __truediv__(self, key: str) -> "Location":
        return Location(f"{self.url}/{key}")

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def name(self) -> str:
        return Path(self.url).name if self.is_local else posixpath.basename(repr(self))

    @property
    def suffix(self) -> str:
        return Path(self.name).suffix.lower()

    def resolve(self) -> tuple[Any, str]:
        """The file system, and the path within it."""
        try:
            return fsspec.core.url_to_fs(self.url, **({} if self.is_local else {"use_listings_cache": False}))
        except (ImportError, ValueError) as error:
            raise InputError(f"{self} cannot be opened: {error}") from None

    def exists(self) -> bool:
        system, path = self.resolve()
        return bool(system.exists(path))

    def is_file(self) -> bool:
        system, path = self.resolve()
        return bool(system.isfile(path))

    def same_as(self, other: "Location") -> bool:
        if self.is_local and other.is_local:
            return Path(self.url).resolve() == Path(other.url).resolve()
        return self == other

    def read(self) -> bytes | None:
        """The file's content, or None if there is no such file."""
        system, path = self.resolve()
        try:
            return bytes(system.cat_file(path))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def names(self) -> list[str]:
        """What this folder holds. Nothing, if there is no such folder."""
        system, path = self.resolve()
        try:
            entries = system.ls(path, detail=False)
        except (FileNotFoundError, NotADirectoryError):
            return []
        return [posixpath.basename(entry.rstrip("/")) for entry in entries if entry.rstrip("/") != path]

    def write(self, content: bytes) -> None:
        """A reader sees the old content or the new, never a part."""
        if not self.is_local:
            system, path = self.resolve()
            system.pipe_file(path, content)
            return
        target = Path(self.url)
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f".{uuid.uuid4().hex}.partial")
        try:
            draft.write_bytes(content)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)

    def take(self, file: Path) -> None:
        """Move a finished file here, in one step. A local one must be on the same file system."""
        if self.is_local:
            file.replace(self.url)
        else:
            system, path = self.resolve()
            system.put_file(str(file), path)

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """A temporary local folder: inside this one if that is local, else where the system keeps them."""
        with tempfile.TemporaryDirectory(prefix=".scratch-", dir=self.url if self.is_local else None) as folder:
            yield Path(folder)

    def remove(self) -> None:
        system, path = self.resolve()
        if system.exists(path):
            system.rm(path, recursive=True)
