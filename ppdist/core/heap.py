"""Keeping the memory that each evaluation frees and the next one needs again."""

import ctypes
import functools
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # from malloc.h
_LARGEST_KEPT = 32 * 2**20


@functools.cache
def keep_freed_memory() -> None:
    """Give glibc the limits that it would reach by itself, once it had seen a block of 32 MiB freed.

    Below them, it hands freed arrays back to the system, and faulting them in again can take longer than the work.
    Dask starts its workers with a limit of 64 KiB that never rises.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_MMAP_THRESHOLD, _LARGEST_KEPT)
        libc.mallopt(_TRIM_THRESHOLD, 2 * _LARGEST_KEPT)
