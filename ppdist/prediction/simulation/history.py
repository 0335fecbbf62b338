"""Simulated surfaces at all times, from independent ones at a few *anchor* times.

Let L L' be the correlations over time among the anchors, and c(t) those of a time t with them. With one independent
surface z_k for each anchor,

    u(s, t) = Σ l_k(t) z_k(s),    l(t) = L⁻¹ c(t)

has the covariance of a separable kernel at the anchors. At any other time it omits a share 1 - |l(t)|² of the variance.
The total's own times are the first anchors, so that u is there what the pixels get.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.kernels.spatial import JITTER
from ppdist.prediction.simulation.fourier_features import FourierFeatures
from ppdist.prediction.simulation.surfaces import Surfaces

_MOST_ANCHORS = 16  # a round number. Each costs one more surface at every plot.
_NEGLIGIBLE = 1e-4  # a share of the variance that may be omitted: a tenth of what the mean of 1,000 plots has
_BLOCK = 512  # points at a time, at which the loads of 500 draws take 32 MB


@dataclass(frozen=True)
class Persistence:
    """The correlation of a place with itself at another time, for each process and draw."""

    function: Callable[[Array, Array], Array]  # of an array of lags, and of one draw's parameters
    parameters: Array  # (processes, draws, ...)

    def __call__(self, lags: Array) -> Array:
        """The (processes, draws, *lags.shape) correlations."""
        rows = self.parameters.reshape(-1, *self.parameters.shape[2:])
        distinct, labels = np.unique(rows, axis=0, return_inverse=True)
        correlations = np.array([self.function(lags, parameters) for parameters in distinct])
        return correlations[labels.reshape(self.parameters.shape[:2])]

    def typical(self, lags: Array) -> Array:
        """The mean over the processes of the correlations at their median parameters."""
        return np.mean([self.function(lags, parameters) for parameters in np.median(self.parameters, axis=1)], axis=0)


@dataclass(frozen=True)
class History:
    """`Surfaces` for points whose last row is their time."""

    persistence: Persistence
    anchors: Array  # (anchors,): their times
    sources: Sequence[Surfaces]  # z

    @classmethod
    def of(
        cls, persistence: Persistence, first: Sequence[FourierFeatures], times: Array, wanted: Array, weights: Array
    ) -> "History":
        """Continue the `first` sources, whose anchors are the `times`, to the `wanted` times.

        Each further anchor is the time at which the omitted variance times the sum of the `weights` is greatest.
        """
        candidates, numbers = np.unique(wanted, return_inverse=True)
        shares = np.bincount(numbers, weights) / weights.sum()
        anchors = times
        while len(anchors) < _MOST_ANCHORS:
            losses = shares * _omitted(persistence, anchors, candidates)
            if losses.sum() < _NEGLIGIBLE:
                break
            anchors = np.append(anchors, candidates[losses.argmax()])
        return cls(persistence, anchors, [*first, *map(first[0].another, range(len(first), len(anchors)))])

    @property
    def seed(self) -> int:
        return self.sources[0].seed

    def loads(self, times: Array) -> Array:
        """l at these times, as (processes, draws, anchors, times)."""
        return _loads(self.persistence, self.anchors, times)

    def omitted(self, times: Array) -> Array:
        """The share of the variance that a typical draw omits at each of these times."""
        return _omitted(self.persistence, self.anchors, times)

    def __call__(self, points: Array, dtype: type = np.float32) -> Array:
        process_count, draw_count = self.persistence.parameters.shape[:2]
        values: Array = np.empty((process_count, points.shape[1], draw_count), dtype)
        by_place = np.lexsort(points[::-1])  # so that the visits to a plot share the sources' values
        for start in range(0, len(by_place), _BLOCK):
            block = by_place[start : start + _BLOCK]
            values[:, block] = self._blended(points[:, block], dtype)
        return values

    def _blended(self, points: Array, dtype: type) -> Array:
        places, place_numbers = np.unique(points[:-1], axis=1, return_inverse=True)
        places = np.ascontiguousarray(places)
        times, time_numbers = np.unique(points[-1], return_inverse=True)
        loads: Array = self.loads(times).transpose(2, 0, 3, 1).astype(dtype, "C")
        # At the anchors themselves, no later source has a load.
        needed = np.flatnonzero(np.isin(self.anchors, times)).max() + 1 if np.isin(times, self.anchors).all() else None
        terms = zip(loads[:needed], self.sources[:needed], strict=True)
        return np.asarray(sum(own[:, time_numbers] * z(places, dtype)[:, place_numbers.ravel()] for own, z in terms))


def _loads(correlation: Callable[[Array], Array], anchors: Array, times: Array) -> Array:
    factor = np.linalg.cholesky(correlation(anchors[:, None] - anchors) + JITTER * np.eye(len(anchors)))
    return np.linalg.solve(factor, correlation(anchors[:, None] - times))


def _omitted(persistence: Persistence, anchors: Array, times: Array) -> Array:
    return np.maximum(1 - np.square(_loads(persistence.typical, anchors, times)).sum(axis=0), 0)
