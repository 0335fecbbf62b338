"""Standard normal noise that is a function of the seed, the site and the draw alone.

It is read from one table of normal quantiles, which is many times faster than computing it. The table's order is a
random van der Corput sequence: every aligned run of 2ᵏ entries has one in each of 2ᵏ equally likely strata. A hash of
the seed and the site picks where its draws start, their sign, and how each short run is rotated.

So within one draw, sites are independent, and each takes any entry with equal chance. Over the draws of one site the
noise is stratified, and a map of means has almost no Monte Carlo speckle.
"""

import functools
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from scipy.special import ndtri

from ppdist.core.jit import Array, jit
from ppdist.core.linalg.padding import padded_rows

PROCESS, NUGGET, COUNT, DISPERSION = range(4)  # the uses of noise
_RUN, _RUNS = 32, 2048  # the table then stays in the processor's cache
_u64 = np.uint64


@functools.cache
def _table() -> Array:
    """(runs, 2 × run): each run is there twice, so that any rotation of it is contiguous."""
    bits, strata = np.random.PCG64(0), np.zeros((_RUN * _RUNS, 1), np.int64)
    while len(strata) > 1:  # two sequences become one, by sharing out the halves of each stratum
        first, second = strata[::2], strata[1::2]
        coins = (bits.random_raw(first.shape) & _u64(1)).astype(np.int64)
        halves = np.take_along_axis(coins, first, 1), 1 - np.take_along_axis(coins, second, 1)
        strata = 2 * np.hstack([first, second]) + np.hstack(halves)
    return np.tile(ndtri((strata + 0.5) / strata.size).astype(np.float32).reshape(_RUNS, _RUN), 2)


@jit
def _mix(x: Any) -> Any:
    """The SplitMix64 finaliser."""
    x = (x ^ (x >> _u64(30))) * _u64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> _u64(27))) * _u64(0x94D049BB133111EB)
    return x ^ (x >> _u64(31))


def _run_copier(context: Any, target: Any, source: Any) -> Any:
    """Between two addresses. A loop this short would not be vectorised."""

    def generate(_: Any, builder: Any, __: Any, addresses: Any) -> None:
        to, start = (builder.inttoptr(each, cgutils.voidptr_t) for each in addresses)
        cgutils.raw_memcpy(builder, to, start, cgutils.intp_t(_RUN), 4)

    return types.void(types.uintp, types.uintp), generate


_copy_run: Any = intrinsic(_run_copier)


@jit
def _add_from(table: Array, values: Array, scale: Array, sites: Array, stream: Any) -> None:
    normals = padded_rows(1, values.shape[1], np.float32(0))[0]
    for i in range(len(values)):
        key = _mix(_mix(sites[i]) + stream)
        sign = np.float32(1 if key >> _u64(63) else -1)
        for run in range(len(normals) // _RUN):
            start = (key ^ _u64(run)) % _u64(_RUNS) * _u64(2 * _RUN) + _mix(key + _u64(run)) % _u64(_RUN)
            _copy_run(normals.ctypes.data + _u64(4 * _RUN * run), table.ctypes.data + _u64(4) * start)
        for draw in range(values.shape[1]):
            values[i, draw] += scale[i, draw] * (sign * normals[draw])


def add_noise(values: Array, scale: Array, sites: Array, stream: np.uint64) -> None:
    """values[i, d] += scale[i, d] ε(stream, sites[i], d). `sites` are uint64."""
    _add_from(_table(), values, scale, sites, stream)


@functools.lru_cache(maxsize=4096)
def stream_of(seed: int, use: int = PROCESS, number: int = 0) -> np.uint64:
    """The key of one of a seed's independent noises. Neighbouring seeds get unrelated keys."""
    return np.random.SeedSequence(seed).generate_state(4 * number + use + 1, np.uint64)[-1]
