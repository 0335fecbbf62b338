"""Standard normal noise that is a function of the seed, the site and the draw alone.

It is read from one table of normal quantiles, which is many times faster than computing it. The table's order is a
scrambled van der Corput sequence: every aligned run of 2ᵏ entries has one in each of 2ᵏ equally likely strata. A hash
of the seed and the site picks where its draws start, their sign, and how each short run is rotated.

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

# The uses of noise, each of which has independent streams.
PROCESS = 0  # a spatial process
NUGGET = 1  # an outcome's independent error
COUNT = 2  # the score at which a count or a class is drawn
DISPERSION = 3  # a gamma variable, such as the factor of a negative binomial rate
_USES = 4

_RUN = 32  # entries that are copied at a time; it divides the length of every padded row
_RUNS = 2048  # in the table, which then takes 512 KiB and stays in the processor's cache
_ENTRY_BYTES = 4  # of a float32
_u64 = np.uint64


@functools.cache
def _table() -> Array:
    """Build the quantiles, as (runs, 2 × run). Each run is there twice, so that any rotation of it is contiguous."""
    generator = np.random.PCG64(0)
    strata = np.zeros((_RUN * _RUNS, 1), np.int64)  # each row is a sequence, which lists the strata that it visits
    while len(strata) > 1:
        # Two sequences become one of twice the length. A coin for each stratum says which gets its upper half.
        first, second = strata[::2], strata[1::2]
        coins = (generator.random_raw(first.shape) & _u64(1)).astype(np.int64)
        first_halves = np.take_along_axis(coins, first, 1)
        second_halves = 1 - np.take_along_axis(coins, second, 1)
        strata = 2 * np.hstack([first, second]) + np.hstack([first_halves, second_halves])
    quantiles = ndtri((strata + 0.5) / strata.size).astype(np.float32)
    return np.tile(quantiles.reshape(_RUNS, _RUN), 2)


@jit
def scramble(x: Any) -> Any:
    """Scramble a uint64 with the finaliser of the SplitMix64 generator."""
    x = (x ^ (x >> _u64(30))) * _u64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> _u64(27))) * _u64(0x94D049BB133111EB)
    return x ^ (x >> _u64(31))


def _define_copy_run(typing_context: Any, target: Any, source: Any) -> Any:
    """Define a Numba intrinsic that copies one run between two addresses. A loop so short would not be vectorised."""

    def generate(context: Any, builder: Any, signature: Any, addresses: Any) -> None:
        destination, origin = (builder.inttoptr(address, cgutils.voidptr_t) for address in addresses)
        cgutils.raw_memcpy(builder, destination, origin, cgutils.intp_t(_RUN), _ENTRY_BYTES)

    return types.void(types.uintp, types.uintp), generate


_copy_run: Any = intrinsic(_define_copy_run)


@jit
def _add_from_table(table: Array, values: Array, scale: Array, sites: Array, stream: Any) -> None:
    normals = padded_rows(1, values.shape[1], np.float32(0))[0]
    for i in range(len(values)):
        key = scramble(scramble(sites[i]) + stream)
        sign = np.float32(1 if key >> _u64(63) else -1)
        for run in range(len(normals) // _RUN):
            row = (key ^ _u64(run)) % _u64(_RUNS)  # the exclusive or keeps a site within an aligned block of runs
            rotation = scramble(key + _u64(run)) % _u64(_RUN)
            start = row * _u64(2 * _RUN) + rotation
            target = normals.ctypes.data + _u64(_ENTRY_BYTES * _RUN * run)
            _copy_run(target, table.ctypes.data + _u64(_ENTRY_BYTES) * start)
        for draw in range(values.shape[1]):
            values[i, draw] += scale[i, draw] * (sign * normals[draw])


def add_noise(values: Array, scale: Array, sites: Array, stream: np.uint64) -> None:
    """Add scaled noise to (sites, draws) values: values[i, d] += scale[i, d] ε(stream, sites[i], d).

    `sites` holds a uint64 key for each site, and `stream` comes from `stream_of`.
    """
    _add_from_table(_table(), values, scale, sites, stream)


@functools.lru_cache(maxsize=4096)
def stream_of(seed: int, use: int = PROCESS, number: int = 0) -> np.uint64:
    """Return the key of one of a seed's independent streams of noise. Neighbouring seeds get unrelated keys.

    `number` tells apart the processes or outcomes that have the same `use`.
    """
    return np.random.SeedSequence(seed).generate_state(_USES * number + use + 1, np.uint64)[-1]


def derived_seed(seed: int, purpose: str) -> int:
    """Return a seed whose streams are unrelated to those of `seed`, and to those for any other purpose."""
    return int(np.random.SeedSequence([seed, *purpose.encode()]).generate_state(1, np.uint64)[0])
