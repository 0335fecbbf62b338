"""Keeping the memory that each evaluation frees and the next one needs again."""

import functools

import numpy as np


@functools.cache
def keep_freed_memory() -> None:
    """glibc hands memory back to the system beyond twice the largest block that it has seen freed, up to 32 MiB.

    Faulting it in again takes a third of a small evaluation's time. This block is never touched, so it costs nothing.
    """
    np.empty(31 * 2**20, np.uint8)
