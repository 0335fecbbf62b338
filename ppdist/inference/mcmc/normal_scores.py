"""A chart that is learnt from pilot draws, in which each number of another chart's blocks is standard normal."""

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, ndtr

from ppdist.core.jit import Array
from ppdist.inference.targets.chart import Chart, CurvedChart

# These are round numbers, which trade the fit to the pilots against their noise.
_SCORES = np.linspace(-2, 2, 7)  # at which the quantiles are matched
_BENDS = _SCORES[1:-1, None]
_BEND_WIDTH = 0.25
_NORMAL_DRAWS = 30  # what a normal of the same SD counts as, beside the pilots' draws
_BISECTIONS = 12  # after which Newton's steps converge
_NEWTON_STEPS = 4  # which reach the rounding of a score


@dataclass(frozen=True)
class NormalScores(CurvedChart):
    """Each number of a block is a rising function of its score, which is linear between a few smooth bends."""

    inner: Chart
    offsets: Array  # (numbers,)
    slopes: Array  # (bends + 1, numbers)

    @classmethod
    def through(cls, inner: Chart, positions: Array) -> "NormalScores":
        """Follow the quantiles of these (n, d) draws, which must differ."""
        values = inner.points(positions)[:, inner.blocks.ravel()]
        quantiles = np.quantile(values, ndtr(_SCORES), axis=0)
        slopes = np.diff(quantiles, axis=0) / np.diff(_SCORES)[:, None]
        slopes += (values.std(axis=0) - slopes) * _NORMAL_DRAWS / (_NORMAL_DRAWS + len(values))
        chart = cls(inner, np.zeros(values.shape[1]), slopes)
        return replace(chart, offsets=(quantiles - chart._values(_SCORES[:, None])).mean(axis=0))

    @property
    def blocks(self) -> Array:
        return self.inner.blocks

    def positions(self, points: Array) -> tuple[Array, Array]:
        scores = points[:, self.blocks.ravel()]
        inner_points = points.copy()
        inner_points[:, self.blocks.ravel()] = self._values(scores)
        positions, log_volumes = self.inner.positions(inner_points)
        return positions, log_volumes + np.log(self._slopes(scores)).sum(axis=1)

    def points(self, positions: Array) -> Array:
        points = self.inner.points(positions).copy()
        values = points[:, self.blocks.ravel()]
        scores = np.zeros(values.shape)
        reach = np.abs(values - self._values(scores)) / self.slopes.min(axis=0)
        for halvings in range(1, _BISECTIONS):
            scores += np.sign(values - self._values(scores)) * reach / 2**halvings
        for _ in range(_NEWTON_STEPS):
            scores += (values - self._values(scores)) / self._slopes(scores)
        points[:, self.blocks.ravel()] = scores
        return points

    def _values(self, scores: Array) -> Array:
        ramps = _BEND_WIDTH * np.logaddexp(0, (scores[:, None] - _BENDS) / _BEND_WIDTH)
        return np.asarray(self.offsets + self.slopes[0] * scores + (ramps * self._changes).sum(axis=1))

    def _slopes(self, scores: Array) -> Array:
        past_bends = expit((scores[:, None] - _BENDS) / _BEND_WIDTH)
        return np.asarray(self.slopes[0] + (past_bends * self._changes).sum(axis=1))

    @functools.cached_property
    def _changes(self) -> Array:
        """Of the slope at each bend."""
        return np.diff(self.slopes, axis=0)
