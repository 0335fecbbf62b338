"""Standard normal noise that is a function of the seed, the site and the draw alone.

Within one draw, sites are independent. Over the draws of one site, the noise is stratified: it is a shuffled,
Owen-scrambled van der Corput sequence (Burley 2020, "Practical hash-based Owen scrambling") put through the
normal quantile function. Each value is still exactly N(0, 1), but their average is close to zero, so a map
of means has almost no Monte Carlo speckle.
"""

import functools
import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from scipy.special import ndtri

from ppdist.core import polynomial
from ppdist.core.jit import Array, jit

_u32, _u64, _f32 = np.uint32, np.uint64, np.float32
PROCESS, NUGGET, COUNT, DISPERSION = range(4)  # the uses of noise

# A tail probability p in [2⁻³³, 1/2] has t = sqrt(-2 log p) in [1.17, 6.77]; its quantile is smooth in t.
_T_CENTRE, _T_RADIUS = 3.97, 2.8
_QUANTILE = polynomial.interpolant(lambda x: -ndtri(np.exp(-0.5 * (_T_CENTRE + _T_RADIUS * x) ** 2)), 11)
_LOG2_MANTISSA = polynomial.interpolant(lambda x: np.log2(1.5 + 0.5 * x), 5)


def _bitreverse(context: Any, value: Any) -> Any:
    return types.uint32(types.uint32), lambda _, builder, __, arguments: builder.bitreverse(arguments[0])


_reverse_bits: Any = intrinsic(_bitreverse)


@jit
def _mix(x: Any) -> Any:
    """The SplitMix64 finaliser."""
    x = (x ^ (x >> _u64(30))) * _u64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> _u64(27))) * _u64(0x94D049BB133111EB)
    return x ^ (x >> _u64(31))


@jit
def _scramble(x: Any, key: Any) -> Any:
    """A permutation of 32-bit words, chosen by a 64-bit key, in which a bit depends only on lower bits."""
    x = _u32(x ^ _u32(x * _u32(0x9E3779B6)))
    x = _u32(x + _u32(key))
    x = _u32(x * _u32((key >> _u64(32)) | _u64(1)))
    x = _u32(x ^ _u32(x * _u32(0x85EBCA6A)))
    return _u32(x ^ _u32(x * _u32(0xC2B2AE34)))


@jit
def normal_quantiles(words: Array, out: Array) -> None:
    """Φ⁻¹((word + 1/2) / 2³²) for each 32-bit word, to 2e-5."""
    for j in range(len(words)):
        lower = np.int32(words[j]) >= 0
        tail = _f32(_f32(np.int32(words[j] if lower else ~words[j])) + _f32(0.5)).view(np.int32)
        exponent = _f32(np.int32((tail >> 23) - (127 + 32)))
        mantissa = np.int32((tail & 0x7FFFFF) | 0x40000000).view(np.float32) - _f32(3)  # on [-1, 1)
        out[j] = np.sqrt(_f32(-2 * math.log(2)) * (exponent + polynomial.evaluate(_LOG2_MANTISSA, mantissa)))
    for j in range(len(words)):
        z = polynomial.evaluate(_QUANTILE, out[j] * _f32(1 / _T_RADIUS) - _f32(_T_CENTRE / _T_RADIUS))
        out[j] = -z if np.int32(words[j]) >= 0 else z


@jit
def add_noise(values: Array, scale: Array, sites: Array, stream: Any) -> None:
    """values[i, d] += scale[i, d] ε(stream, sites[i], d). `sites` and `stream` are uint64.

    Several short loops run faster than one long one, whose steps would all wait for each other.
    """
    draws = values.shape[1]
    words, normals = np.empty(draws, np.uint32), np.empty(draws, np.float32)
    for i in range(values.shape[0]):
        shuffle_key = _mix(_mix(sites[i]) + stream)
        scramble_key = _mix(shuffle_key + _u64(0x9E3779B97F4A7C15))
        for draw in range(draws):
            words[draw] = _reverse_bits(_scramble(_reverse_bits(_u32(draw)), shuffle_key))
        for draw in range(draws):
            words[draw] = _reverse_bits(_scramble(words[draw], scramble_key))
        normal_quantiles(words, normals)
        for draw in range(draws):
            values[i, draw] += scale[i, draw] * normals[draw]


@functools.lru_cache(maxsize=4096)
def stream_of(seed: int, use: int = PROCESS, number: int = 0) -> np.uint64:
    """The key of one of a seed's independent noises. Neighbouring seeds get unrelated keys."""
    return np.random.SeedSequence(seed).generate_state(4 * number + use + 1, np.uint64)[-1]
