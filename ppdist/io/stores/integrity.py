"""Telling whether the chunks of a store are those that were written.

Zarr reads a missing chunk as fill values, and Blosc has no checksum. So arrays are written with Zarr's CRC-32C codec,
and readers look for absences. Arrays without that codec are of the same format, and get the checks that they allow.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import WrapperStore

from ppdist.errors import InputError
from ppdist.io.files.location import Location

# The codecs with which arrays are written: Zstandard at a fast level, and then a checksum.
COMPRESSORS = (BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"), Crc32cCodec())
# Zarr's setting for arrays whose fill value could be data. With every chunk written, an absent one is a lost one.
EVERY_CHUNK: Any = {"write_empty_chunks": True}
# What Zarr, its codecs and xarray raise for files that are missing or garbled.
UNREADABLE = (KeyError, IndexError, TypeError, AttributeError, ValueError, RuntimeError, SystemError, FileNotFoundError)
# A Blosc header starts with the versions of its format and its codec, and ends with the length of the whole chunk.
_BLOSC_START = b"\x02\x01"
_BLOSC_LENGTH = slice(12, 16)
# How many pieces are read at once: enough to hide the latency of a bucket, and few enough for their tiles' memory.
_THREADS = 8
# How many pieces are handed to the threads at a time. This round number keeps them busy without a future for each tile.
_BATCH = 16 * _THREADS
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class DamagedError(InputError):
    """A fit or a map is no longer as it was written."""


def damaged(location: Location, cause: str, remedy: str = "make it again with `overwrite=True`") -> DamagedError:
    """The error to raise for a damaged result. `cause` and `remedy` are clauses of its message."""
    return DamagedError(f"{location} is damaged: {cause.rstrip('.')}. Copy it again, or {remedy}.")


@contextmanager
def noticing_damage(location: Location) -> Iterator[None]:
    """Report a failure to decode what is stored at a location as damage."""
    try:
        yield
    except InputError:
        raise
    except UNREADABLE as error:
        raise damaged(location, str(error)) from None


class CheckedChunks(WrapperStore[Store]):
    """A Zarr store that notes which arrays lack a chunk, and refuses any chunk that was cut short.

    Blosc would fill up such a chunk from other memory.
    """

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self._arrays_with_gaps: set[str] = set()  # the paths of the arrays in which a chunk was looked for in vain

    def with_read_only(self, read_only: bool = False) -> "CheckedChunks":
        reader = CheckedChunks(self._store.with_read_only(read_only))
        reader._arrays_with_gaps = self._arrays_with_gaps
        return reader

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        content = await super().get(key, prototype, byte_range)
        array_path, separator, _ = key.rpartition("/c/")
        if not separator:  # the key is not that of a chunk
            return content
        if content is None:
            self._arrays_with_gaps.add(array_path)
        elif byte_range is None and _is_cut_short(content):
            raise ValueError(f"{key} is cut short")
        return content

    def has_lost_chunks(self, array: Any, *, may_be_blank: bool) -> bool:
        """Whether an array that has been read through this store lacks a chunk that it was written with.

        An array without checksums was written without its chunks of nothing but fill values. `may_be_blank` says
        whether its true values could make such a chunk.
        """
        has_checksums = any(isinstance(codec, Crc32cCodec) for codec in array.compressors)
        return array.path in self._arrays_with_gaps and (has_checksums or not may_be_blank)


def _is_cut_short(chunk: Buffer) -> bool:
    """Whether a chunk is empty, or is shorter than its Blosc header says."""
    header = chunk[: _BLOSC_LENGTH.stop].to_bytes()
    if len(header) < _BLOSC_LENGTH.stop:
        return header.startswith(_BLOSC_START) or not header
    return header.startswith(_BLOSC_START) and int.from_bytes(header[_BLOSC_LENGTH], "little") > len(chunk)


def in_threads(
    read: Callable[[_Item], _Result], items: Iterable[_Item], *, are_large: bool = False
) -> Iterator[_Result]:
    """Yield `read(item)` for each item, in order. Few are under way at a time, so an error stops the rest.

    If the results `are_large`, no more of them are held than there are threads.
    """
    unread = iter(items)
    pool = ThreadPoolExecutor(_THREADS)
    try:
        while batch := list(itertools.islice(unread, _THREADS if are_large else _BATCH)):
            yield from pool.map(read, batch)
    finally:
        pool.shutdown(cancel_futures=True)
