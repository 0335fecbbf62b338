"""A setting of glibc's allocator that keeps the memory which each evaluation frees and the next one needs again."""

import ctypes
import functools
import platform

_M_TRIM_THRESHOLD = -1  # mallopt's code, from malloc.h, for the free space beyond which the heap shrinks
_M_MMAP_THRESHOLD = -3  # mallopt's code for the size from which a block is mapped on its own, outside the heap
_LARGEST_HEAP_BLOCK = 32 * 2**20  # bytes; the highest that glibc raises that size by itself on a 64-bit machine


@functools.cache
def keep_freed_memory() -> None:
    """Give glibc the limits that it would reach by itself, once it had seen a block of 32 MiB freed.

    With lower limits it hands freed arrays back to the system, and faulting them in again can take longer than the
    work. Dask starts its workers with a limit of 64 KiB that never rises. Other C libraries are left as they are.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, _LARGEST_HEAP_BLOCK)
        libc.mallopt(_M_TRIM_THRESHOLD, 2 * _LARGEST_HEAP_BLOCK)
