"""The stores through which Zarr reads and writes at a location."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import Any

import zarr
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store, SuffixByteRequest

from ppdist.io.files.file_systems import storage_options
from ppdist.io.files.location import Location
from ppdist.io.files.retries import RefusedError

# Every store has one of these at its root, whatever its format.
_ROOT_FILES = ("zarr.json", ".zmetadata", ".zgroup", ".zarray")


def reading_store(location: Location) -> Store:
    """A Zarr store for reading at a location. A remote one retries after transient faults."""
    return zarr.storage.LocalStore(location.url) if location.is_local else _RemoteReader(location)


def writing_store(location: Location) -> Store:
    """A Zarr store for writing at a location.

    A remote one does not retry, because a job must make sure of its lease before each attempt at a write.
    """
    if location.is_local:
        return _DurableStore(location.url)
    return zarr.storage.FsspecStore.from_url(location.url, storage_options=storage_options(location.url))


class _DurableStore(zarr.storage.LocalStore):
    """A local store that flushes each file to the disk. Zarr's own writes are atomic, but are not flushed."""

    async def set(self, key: str, value: Any) -> None:
        file = Location(str(self.root / key))
        await asyncio.to_thread(file.write, value.to_bytes())


class _RemoteReader(Store):
    """A read-only store that fetches each key through its `Location`.

    So it retries, keeps a URL's token, and uses this process's credentials, or none for a public bucket.
    """

    supports_writes = False
    supports_deletes = False
    supports_listing = True

    def __init__(self, location: Location) -> None:
        super().__init__(read_only=True)
        self.location = location

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _RemoteReader) and other.location == self.location

    def __repr__(self) -> str:
        return repr(self.location)

    def with_read_only(self, read_only: bool = False) -> "_RemoteReader":
        return _RemoteReader(self.location)

    def _read(self, key: str, start: int | None = None, end: int | None = None) -> bytes | None:
        """The bytes stored under a key, or None if there are none.

        Zarr leaves out empty chunks, so a refusal means absence if the server hides absences and serves the root.
        """
        file = self.location / key
        try:
            return file.read(start, end)
        except RefusedError:
            if file.hides_absence() and any((self.location / name).is_file() for name in _ROOT_FILES):
                return None
            raise

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        start, end = _start_and_end(byte_range)
        content = await asyncio.to_thread(self._read, key, start, end)
        return None if content is None else prototype.buffer.from_bytes(content)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, byte_range) for key, byte_range in key_ranges))

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread((self.location / key).is_file)

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        path = prefix.strip("/")
        folder = self.location / path if path else self.location
        for name in await asyncio.to_thread(folder.names):
            yield name

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        async for name in self.list_dir(prefix):
            key = f"{prefix.strip('/')}/{name}".lstrip("/")
            if await self.exists(key):
                yield key
            else:
                async for inner in self.list_prefix(key):
                    yield inner

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")


def _start_and_end(byte_range: ByteRequest | None) -> tuple[int | None, int | None]:
    """A range as fsspec takes it, where a negative start counts from the end of the file."""
    if isinstance(byte_range, RangeByteRequest):
        return byte_range.start, byte_range.end
    if isinstance(byte_range, OffsetByteRequest):
        return byte_range.offset, None
    if isinstance(byte_range, SuffixByteRequest):
        return -byte_range.suffix, None
    return None, None
