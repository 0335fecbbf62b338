"""Letting GDAL read through fsspec, so that rasters have the stores' file systems, credentials and retries."""

import functools
import io
import posixpath
import re
from collections.abc import Callable
from typing import Any, TypeVar

from rasterio.abc import FileContainer

from ppdist.io.files.location import Location
from ppdist.io.files.sidecars import file_info, find_sidecar

# An open file is fetched in blocks, and caches 16 MiB of them. These round numbers trade requests against memory.
_BLOCK_BYTES = 2**18
_CACHED_BLOCKS = 64
_Result = TypeVar("_Result")


class RemoteFiles(FileContainer):
    """One remote raster and the files around it, as a read-only file system that rasterio offers to GDAL.

    GDAL takes any failure for a missing sidecar or source, and reads on with the wrong mask. So failures are kept, and
    `raise_failure` must be called before what was read is used.
    """

    def __init__(self, location: Location, epoch: str) -> None:
        match = re.fullmatch(r"(.*://(?:[^/]*@)?)([^?]*).*", location.url, re.DOTALL)
        assert match is not None
        self._location = location
        self._epoch = epoch
        self._failure: Exception | None = None
        self._prefix, self.path = match.groups()  # GDAL quotes `path` in its messages, so it holds no secret

    def locate(self, path: str) -> Location:
        """The address of a file that GDAL has found."""
        return self._find(path) or Location(self._prefix + posixpath.normpath(path))

    def _find(self, path: str) -> Location | None:
        """The address of the raster, or of a file near it, by GDAL's path. It is None if no such sidecar exists."""
        path = posixpath.normpath(path)
        if path == posixpath.normpath(self.path):
            return self._location
        if file_info(self._location, self._epoch) is None:  # a raster that is absent has no sidecars
            return None
        return find_sidecar(self._location, Location(self._prefix + path), self._epoch)

    def _info(self, path: str) -> dict[str, Any] | None:
        found = self._find(path)
        return None if found is None else file_info(found, self._epoch)

    def guarded(self, action: Callable[[], _Result], otherwise: _Result) -> _Result:
        """Run an action for GDAL. If it fails, or an earlier one has, keep the failure and return `otherwise`."""
        if self._failure is None:
            try:
                return action()
            except Exception as error:
                self._failure = error
        return otherwise

    def raise_failure(self) -> None:
        if self._failure is not None:
            raise self._failure from None

    def info(self, path: str) -> dict[str, Any]:
        if "/" not in path:  # rasterio tries an opener on a made-up name, which is no bucket of the user's
            return {}
        return self.guarded(lambda: self._info(path), None) or {}

    def open(self, path: str, mode: str = "r", **options: Any) -> Any:
        if not self.isfile(path) or mode.strip("rb"):
            raise FileNotFoundError(path)
        return _RemoteFile(self, self.locate(path), self.size(path))

    def isfile(self, path: str) -> bool:
        return self.info(path).get("type") == "file"

    def isdir(self, path: str) -> bool:
        return False

    def ls(self, path: str) -> list[str]:
        return []

    def size(self, path: str) -> int:
        return int(self.info(path).get("size") or 0)

    def mtime(self, path: str) -> int:
        return 0

    def rm(self, path: str) -> None:
        raise PermissionError(path)


class _RemoteFile(io.RawIOBase):
    """A remote file that is open for reading, through a cache of blocks."""

    def __init__(self, files: RemoteFiles, location: Location, size: int) -> None:
        self._files = files
        self._location = location
        self._size = size
        self._position = 0
        self._block = functools.lru_cache(maxsize=_CACHED_BLOCKS)(self._fetch_block)

    def _between(self, start: int, end: int) -> bytes:
        first, skipped = divmod(start, _BLOCK_BYTES)
        blocks = map(self._block, range(first, (end - 1) // _BLOCK_BYTES + 1))
        return b"".join(blocks)[skipped : skipped + end - start] if start < end else b""

    def _fetch_block(self, number: int) -> bytes:
        start = number * _BLOCK_BYTES
        end = min(start + _BLOCK_BYTES, self._size)
        content = self._location.read(start, end)
        if content is None or len(content) != end - start:
            raise OSError(f"{self._location} changed while it was read, or its server does not send parts of files.")
        return content

    def read(self, size: int = -1) -> bytes:
        end = self._size if size < 0 else min(self._position + size, self._size)
        content = self._files.guarded(lambda: self._between(self._position, end), b"")
        self._position += len(content)
        return bytes(content)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}
        self._position = origins[whence] + offset
        return self._position

    def tell(self) -> int:
        return self._position
