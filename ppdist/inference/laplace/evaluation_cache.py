"""Evaluations of a marginal, asked for in waves whose points are independent of each other."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ppdist.core.jit import Array
from ppdist.inference.targets.marginal import LOWEST, Marginal, slope_of

KnotRequest = tuple[Array, Array | None]  # a position, and the centre to start from


@dataclass(frozen=True)
class Readings:
    heights: list[float]  # finite, because checkpoints are JSON
    centres: list[list[float]]  # empty where there is no mass
    gradients: list[list[float]]  # empty there too, and wherever the marginal has blocks

    def to_record(self) -> dict[str, Any]:
        return vars(self)


def read(marginal: Marginal, requests: Sequence[KnotRequest]) -> Readings:
    readings = Readings([], [], [])
    for position, near in requests:
        found = marginal(position, near)
        readings.heights.append(max(float(found.log_density), LOWEST))
        readings.centres.append(found.centre.tolist())
        readings.gradients.append([] if marginal.blocks or (slope := slope_of(found)) is None else slope.tolist())
    return readings


class EvaluationCache:
    """Remembers what it has read, so that each search for a centre starts from the nearest one known."""

    def __init__(self, read_wave: Callable[[list[KnotRequest]], Sequence[Readings]]) -> None:
        self._read_wave = read_wave
        self._heights: dict[tuple[float, ...], float] = {}
        self._centres: dict[tuple[float, ...], Array] = {}
        self._gradients: dict[tuple[float, ...], list[float]] = {}

    def __len__(self) -> int:
        return len(self._heights)

    def heights(self, points: Array) -> Array:
        keys = [tuple(point) for point in points]
        if new := [key for key in dict.fromkeys(keys) if key not in self._heights]:
            batches = self._read_wave(list(zip(map(np.array, new), self.nearest(np.array(new)), strict=True)))
            self._heights |= zip(new, (height for batch in batches for height in batch.heights), strict=True)
            centres = zip(new, (centre for batch in batches for centre in batch.centres), strict=True)
            self._centres |= {key: np.array(centre) for key, centre in centres if centre}
            self._gradients |= zip(new, (slope for batch in batches for slope in batch.gradients), strict=True)
        return np.array([self._heights[key] for key in keys])

    def gradients(self, points: Array) -> Array:
        """NaN where there is none."""
        self.heights(points)
        return np.array([self._gradients[tuple(point)] or np.full(len(point), np.nan) for point in points])

    def remember(self, position: Array, centre: Array) -> None:
        """A centre that was found elsewhere, to start from."""
        self._centres[tuple(position)] = centre

    def nearest(self, points: Array) -> list[Any]:
        """The centre that is known closest to each point, or None while there is none."""
        centres = list(self._centres.values())
        if len(centres) < 2:
            return [centres[0] if centres else None] * len(points)
        return [centres[i] for i in KDTree(list(self._centres)).query(points)[1]]
