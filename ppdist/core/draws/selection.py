"""The mean, SD and a few quantiles of float32 draws, without sorting them.

Counting the draws below a threshold vectorises well. A few counts find a threshold that lies between the two draws
that a quantile needs, and one more pass finds those. The search affects only the speed: the result is that of a sort.

Draws are compared as *keys*: 32-bit integers that have the same order as the floats.
"""

import math

import numpy as np
from scipy.special import ndtri

from ppdist.core.draws.moments import quantile_position, summarise_sorted
from ppdist.core.jit import Array, jit, jit_reduction
from ppdist.core.linalg.padding import padded_rows

# These are round numbers, which affect only the speed.
_BATCH = 8  # sites that are searched in turn, so that one's count overlaps with another's next threshold
_MOST_ROUNDS = 24  # of counting, after which a site is sorted instead
_MOST_QUANTILES = 5  # each needs its own search, whereas one sort serves any number
_STEP_GROWTH = 1.5  # in each round, until a threshold has been on both sides of its target
_MEMORY = 32  # sites, roughly, over which the first thresholds and steps are learned

_i32 = np.int32
_u32 = np.uint32
_f32 = np.float32


def summarise(draws: Array, probabilities: Array, *, ties: bool = False) -> Array:
    """Return the mean, SD and quantiles of each row of (sites, draws), as (2 + quantiles, sites).

    The rows may be sorted in place. Pass `ties` if many draws are equal, as counts are, since a search would fail.
    """
    if ties or draws.dtype != _f32 or len(probabilities) > _MOST_QUANTILES:
        draws.sort(axis=1)  # NumPy's sort is vectorised, and Numba's is not
        return summarise_sorted(draws, probabilities)
    normal_scores = ndtri(probabilities.clip(1e-4, 1 - 1e-4))  # finite also for a minimum or a maximum
    out = _summarise_unsorted(np.ascontiguousarray(draws), probabilities, normal_scores)
    failed = np.isnan(out).any(axis=0)
    if failed.any():
        out[:, failed] = summarise_sorted(np.sort(draws[failed], axis=1), probabilities)
    return out


@jit
def _summarise_unsorted(draws: Array, probabilities: Array, normal_scores: Array) -> Array:
    """Do as `summarise_sorted`, but leave NaN among a site's results if ties or extreme values defeat the search."""
    sites, count = draws.shape
    quantiles = len(probabilities)
    out = np.full((2 + quantiles, sites), np.nan)
    bits = draws.view(_i32)
    keys = padded_rows(_BATCH, count, _i32(2**31 - 1))  # the padding is above every draw
    thresholds = np.empty((_BATCH, quantiles), _f32)
    steps = np.empty((_BATCH, quantiles), _f32)
    brackets = np.empty((_BATCH, quantiles, 4), _f32)
    pending = np.empty((_BATCH * quantiles, 2), np.int64)
    ranks = np.array([quantile_position(probability, count)[0] + 1 for probability in probabilities])
    # In SDs: each quantile's distance from the mean, and the gap between draws there. Both start as those of a normal
    # distribution, and are learned on the way.
    scores = normal_scores.copy()
    gaps = math.sqrt(2 * math.pi) * np.exp(normal_scores**2 / 2) / count
    for start in range(0, sites, _BATCH):
        rows = min(_BATCH, sites - start)
        for row in range(rows):
            mean, sd = _mean_and_sd(draws[start + row])
            sd = sd if 1e-15 < sd < 1e15 else np.nan  # beyond these, its square is no float32
            out[0, start + row] = mean
            out[1, start + row] = sd
            for draw in range(count):
                keys[row, draw] = _flip_negative(bits[start + row, draw])
            for j in range(quantiles):
                thresholds[row, j] = mean + scores[j] * sd
                steps[row, j] = gaps[j] * sd
        _search_thresholds(keys, ranks, thresholds[:rows], steps, brackets, pending)
        for row in range(rows):
            mean = out[0, start + row]
            sd = out[1, start + row]
            for j in range(quantiles):
                if math.isfinite(thresholds[row, j]):
                    below, above = _draws_around(keys, row, _key(thresholds[row, j]))
                    fraction = quantile_position(probabilities[j], count)[1]
                    out[2 + j, start + row] = below + fraction * (above - below)
                    scores[j] += ((thresholds[row, j] - mean) / sd - scores[j]) / _MEMORY
                    gaps[j] += ((above - below) / sd / 2 - gaps[j]) / _MEMORY
    return out


@jit
def _search_thresholds(
    keys: Array, ranks: Array, thresholds: Array, steps: Array, brackets: Array, pending: Array
) -> None:
    """Move each of the (rows, quantiles) `thresholds` until `ranks` draws are below it, or else make it NaN.

    A threshold moves by a growing step for each draw too many or too few. Once it has been on both sides, it moves by
    the method of false position. The last two arguments are scratch space: `brackets` holds the last threshold that
    was too low and its excess of draws, then the same for too high, and `pending` lists the unfinished searches.
    """
    unfinished = 0
    brackets[:] = 0.0
    for row in range(len(thresholds)):
        for j in range(len(ranks)):
            pending[unfinished, 0] = row
            pending[unfinished, 1] = j
            unfinished += math.isfinite(thresholds[row, j])
    for _ in range(_MOST_ROUNDS):
        searches = unfinished
        unfinished = 0
        for search in range(searches):
            row, j = pending[search, 0], pending[search, 1]
            threshold = thresholds[row, j]
            excess = _f32(_count_below(keys, row, _key(threshold)) - ranks[j])
            side = 2 * (excess > 0)
            brackets[row, j, side] = threshold
            brackets[row, j, side + 1] = excess
            low, low_excess = brackets[row, j, 0], brackets[row, j, 1]
            high, high_excess = brackets[row, j, 2], brackets[row, j, 3]
            interpolated = low + (high - low) * low_excess / (low_excess - high_excess)
            stepped = threshold - excess * steps[row, j]
            thresholds[row, j] = interpolated if low_excess * high_excess != 0 else stepped
            steps[row, j] *= _f32(_STEP_GROWTH)
            pending[unfinished, 0] = row
            pending[unfinished, 1] = j
            unfinished += excess != 0
    for search in range(unfinished):
        thresholds[pending[search, 0], pending[search, 1]] = np.nan


@jit_reduction
def _mean_and_sd(row: Array) -> tuple[float, float]:
    """Use the corrected two-pass algorithm, which is accurate although its sums are float32."""
    total = squares = _f32(0)
    for draw in range(len(row)):
        total += row[draw] - row[0]
    centre = row[0] + total / _f32(len(row))
    total = _f32(0)
    for draw in range(len(row)):
        total += row[draw] - centre
        squares += (row[draw] - centre) ** 2
    return centre + total / len(row), math.sqrt((squares - total * total / len(row)) / (len(row) - 1))


@jit
def _count_below(keys: Array, row: int, threshold: np.int32) -> int:
    count = _i32(0)  # in 32 bits, so that a vector holds as many counts as keys
    for draw in range(keys.shape[1]):
        count = _i32(count + _i32(keys[row, draw] < threshold))
    return int(count)


@jit
def _draws_around(keys: Array, row: int, threshold: np.int32) -> tuple[np.float32, np.float32]:
    """Return the largest draw below the threshold, and the smallest of the rest.

    As unsigned numbers, the gaps to the draws below it wrap round to the top. So those two draws have the largest
    gap and the smallest.
    """
    smallest = _u32(0xFFFFFFFF)
    largest = _u32(0)
    for draw in range(keys.shape[1]):
        gap = _u32(keys[row, draw] - threshold)
        smallest = min(smallest, gap)
        largest = max(largest, gap)
    return _value(_i32(threshold + largest)), _value(_i32(threshold + smallest))


@jit
def _flip_negative(bits: np.int32) -> np.int32:
    """Turn a float's bits into its key, or a key back into those bits, by reversing the order of the negatives."""
    return _i32(bits ^ (_i32(bits >> 31) & 0x7FFFFFFF))


@jit
def _key(value: float) -> np.int32:
    return _flip_negative(_f32(value).view(_i32))


@jit
def _value(key: np.int32) -> np.float32:
    return _i32(_flip_negative(key)).view(_f32)
