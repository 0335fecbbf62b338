"""The mean, SD and a few quantiles of float32 draws, without sorting them.

Counting the draws below a threshold vectorises well. A few counts find a threshold that lies between the two draws
that a quantile needs, and one more pass finds those. The search affects only the speed: the result is that of a sort.
"""

import math

import numpy as np
from scipy.special import ndtri

from ppdist.core.draws.moments import place_of, summarise_sorted
from ppdist.core.jit import Array, jit, jit_reduction
from ppdist.core.linalg.padding import padded_rows

_ROWS = 8  # searched in turn, so that one's count overlaps with another's next threshold
_ROUNDS, _MOST_QUANTILES = 24, 5
_i32, _u32, _f32 = np.int32, np.uint32, np.float32


@jit
def _ordered(bits: np.int32) -> np.int32:
    """From a float's bits to an integer in the floats' order, and back."""
    return _i32(bits ^ (_i32(bits >> 31) & 0x7FFFFFFF))


@jit
def _key(value: float) -> np.int32:
    return _ordered(_f32(value).view(_i32))


@jit
def _value(key: np.int32) -> np.float32:
    return _i32(_ordered(key)).view(_f32)


@jit_reduction
def _moments(row: Array) -> tuple[float, float]:
    total = squares = _f32(0)
    for draw in range(len(row)):
        total += row[draw] - row[0]
    centre, total = row[0] + total / _f32(len(row)), _f32(0)
    for draw in range(len(row)):
        total += row[draw] - centre
        squares += (row[draw] - centre) ** 2
    return centre + total / len(row), math.sqrt((squares - total * total / len(row)) / (len(row) - 1))


@jit
def _count_below(keys: Array, row: int, threshold: np.int32) -> int:
    count = _i32(0)
    for draw in range(keys.shape[1]):
        count = _i32(count + _i32(keys[row, draw] < threshold))
    return int(count)


@jit
def _around(keys: Array, row: int, threshold: np.int32) -> tuple[np.float32, np.float32]:
    """The largest draw below it and the smallest of the rest. Unsigned, the gaps to those below wrap to the top."""
    least, most = _u32(0xFFFFFFFF), _u32(0)
    for draw in range(keys.shape[1]):
        gap = _u32(keys[row, draw] - threshold)
        least, most = min(least, gap), max(most, gap)
    return _value(_i32(threshold + most)), _value(_i32(threshold + least))


@jit
def _search(keys: Array, counts: Array, thresholds: Array, steps: Array, sides: Array, pending: Array) -> None:
    """Move each of the (rows, quantiles) `thresholds` until `counts` draws are below it, or else make it NaN.

    It takes growing `steps` for each draw too many or too few, and once it has been on both sides, secant steps.
    """
    left = 0
    sides[:] = 0.0  # the last threshold that was too low and its excess, and the same for too high
    for row in range(len(thresholds)):
        for j in range(len(counts)):
            pending[left, 0], pending[left, 1] = row, j
            left += math.isfinite(thresholds[row, j])
    for _ in range(_ROUNDS):
        searches, left = left, 0
        for search in range(searches):
            row, j = pending[search, 0], pending[search, 1]
            threshold = thresholds[row, j]
            excess = _f32(_count_below(keys, row, _key(threshold)) - counts[j])
            side = 2 * (excess > 0)
            sides[row, j, side], sides[row, j, side + 1] = threshold, excess
            low, short, high, over = sides[row, j, 0], sides[row, j, 1], sides[row, j, 2], sides[row, j, 3]
            secant, stepped = low + (high - low) * short / (short - over), threshold - excess * steps[row, j]
            thresholds[row, j] = secant if short * over != 0 else stepped
            steps[row, j] *= _f32(1.5)
            pending[left, 0], pending[left, 1] = row, j
            left += excess != 0
    for search in range(left):
        thresholds[pending[search, 0], pending[search, 1]] = np.nan


@jit
def _summarise_unsorted(draws: Array, probabilities: Array, normal_scores: Array) -> Array:
    """As `summarise_sorted`, but with NaN among a row's results if ties or extreme values defeat the search."""
    sites, count, levels = draws.shape[0], draws.shape[1], len(probabilities)
    out, bits = np.full((2 + levels, sites), np.nan), draws.view(_i32)
    keys = padded_rows(_ROWS, count, _i32(2**31 - 1))  # the padding is above every draw
    thresholds, steps = np.empty((_ROWS, levels), _f32), np.empty((_ROWS, levels), _f32)
    sides, pending = np.empty((_ROWS, levels, 4), _f32), np.empty((_ROWS * levels, 2), np.int64)
    counts = np.array([place_of(probability, count)[0] + 1 for probability in probabilities])
    # In SDs: each quantile's distance from the mean, and the gap between draws there. Both are learned on the way.
    scores, gaps = normal_scores.copy(), math.sqrt(2 * math.pi) * np.exp(normal_scores**2 / 2) / count
    for start in range(0, sites, _ROWS):
        rows = min(_ROWS, sites - start)
        for row in range(rows):
            mean, sd = _moments(draws[start + row])
            sd = sd if 1e-15 < sd < 1e15 else np.nan  # beyond these, its square is no float32
            out[0, start + row], out[1, start + row] = mean, sd
            for draw in range(count):
                keys[row, draw] = _ordered(bits[start + row, draw])
            for j in range(levels):
                thresholds[row, j], steps[row, j] = mean + scores[j] * sd, gaps[j] * sd
        _search(keys, counts, thresholds[:rows], steps, sides, pending)
        for row in range(rows):
            mean, sd = out[0, start + row], out[1, start + row]
            for j in range(levels):
                if math.isfinite(thresholds[row, j]):
                    below, above = _around(keys, row, _key(thresholds[row, j]))
                    out[2 + j, start + row] = below + place_of(probabilities[j], count)[1] * (above - below)
                    scores[j] += ((thresholds[row, j] - mean) / sd - scores[j]) / 32
                    gaps[j] += ((above - below) / sd / 2 - gaps[j]) / 32
    return out


def summarise(draws: Array, probabilities: Array, *, ties: bool = False) -> Array:
    """Mean, SD and quantiles of each row, which it may sort. With many `ties`, a search would be wasted."""
    if ties or draws.dtype != _f32 or len(probabilities) > _MOST_QUANTILES:
        draws.sort(axis=1)  # NumPy's sort is vectorised, and Numba's is not
        return summarise_sorted(draws, probabilities)
    out = _summarise_unsorted(np.ascontiguousarray(draws), probabilities, ndtri(probabilities.clip(1e-4, 1 - 1e-4)))
    if (failed := np.isnan(out).any(axis=0)).any():
        out[:, failed] = summarise_sorted(np.sort(draws[failed], axis=1), probabilities)
    return out
