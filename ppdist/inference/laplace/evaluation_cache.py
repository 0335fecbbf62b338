"""Evaluations of a marginal, asked for in *waves* whose points are independent of each other."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ppdist.core.jit import Array
from ppdist.inference.stages import LOWEST, Codec, Stages
from ppdist.inference.targets.marginal import TASK_OPERATIONS, MarginalTarget
from ppdist.inference.targets.target import finite_gradient
from ppdist.progress import Advance

_MOST_POINTS = 12  # in one task, so that even a cheap wave is shared out; a round number

_Key = tuple[float, ...]


@dataclass(frozen=True)
class Reading:
    """What is kept of one evaluation."""

    log_density: float  # at least `LOWEST`
    centre: Array  # of the effects; it is empty where there is no mass
    gradient: Array  # it is empty where there is none, and wherever the marginal has blocks


def _encode_readings(readings: list[Reading]) -> dict[str, Any]:
    return {
        "heights": [reading.log_density for reading in readings],
        "centres": [reading.centre.tolist() for reading in readings],
        "gradients": [reading.gradient.tolist() for reading in readings],
    }


def _decode_readings(record: dict[str, Any]) -> list[Reading]:
    rows = zip(record["heights"], record["centres"], record["gradients"], strict=True)
    return [Reading(log_density, np.array(centre), np.array(gradient)) for log_density, centre, gradient in rows]


_READINGS_CODEC = Codec(_encode_readings, _decode_readings)


def points_per_task(marginal: MarginalTarget) -> int:
    return min(math.ceil(TASK_OPERATIONS / max(marginal.operations, 1.0)), _MOST_POINTS)


def read(marginal: MarginalTarget, positions: Sequence[Array], nears: Sequence[Array | None]) -> list[Reading]:
    """Evaluate the marginal at each position, with its inner search started from the matching centre in `nears`."""
    readings = []
    for position, near in zip(positions, nears, strict=True):
        point = marginal(position, near)
        gradient = finite_gradient(point.gradient) if marginal.blocks is None else None
        log_density = max(float(point.log_density), LOWEST)
        readings.append(Reading(log_density, point.centre, np.empty(0) if gradient is None else gradient))
    return readings


class EvaluationCache:
    """Runs each wave as a stage, and remembers it, so that each inner search starts from the nearest known centre."""

    def __init__(self, marginal: MarginalTarget, stages: Stages, folder: str, advance: Advance) -> None:
        """The records' keys begin with `folder`, and `advance` counts the evaluations."""
        self.marginal = marginal
        self._stages = stages
        self._folder = folder
        self._advance = advance
        self._readings: dict[_Key, Reading] = {}
        self._centres: dict[_Key, Array] = {}

    @property
    def evaluations(self) -> int:
        return len(self._readings)

    def log_densities(self, points: Array) -> Array:
        """The log density at each of (n, d) points."""
        return np.array([reading.log_density for reading in self._readings_at(points)])

    def gradients(self, points: Array) -> Array:
        """The gradient at each of (n, d) points, or NaNs where there is none."""
        missing = np.full(points.shape[1], np.nan)
        return np.array([entry.gradient if entry.gradient.size else missing for entry in self._readings_at(points)])

    def add_centre(self, position: Array, centre: Array) -> None:
        """Remember a centre that was found elsewhere, to start from."""
        self._centres[tuple(position)] = centre

    def nearest_centres(self, points: Array) -> list[Any]:
        """The known centre that is closest to each point, or None while there is none."""
        centres = list(self._centres.values())
        if len(centres) < 2:
            return [centres[0] if centres else None] * len(points)
        _, numbers = KDTree(list(self._centres)).query(points)
        return [centres[number] for number in numbers]

    def _readings_at(self, points: Array) -> list[Reading]:
        keys = [tuple(point) for point in points]
        new = [key for key in dict.fromkeys(keys) if key not in self._readings]
        if new:
            for key, reading in zip(new, self._run_wave([np.array(key) for key in new]), strict=True):
                self._readings[key] = reading
                if reading.centre.size:
                    self._centres[key] = reading.centre
        return [self._readings[key] for key in keys]

    def _run_wave(self, positions: list[Array]) -> list[Reading]:
        nears = self.nearest_centres(np.array(positions))
        size = points_per_task(self.marginal)
        tasks = {}
        for start in range(0, len(positions), size):
            batch = slice(start, start + size)
            key = f"{self._folder}/{self._stages.digest(positions[batch])}"
            tasks[key] = partial(read, self.marginal, positions[batch], nears[batch])
        batches = self._stages.run(tasks, _READINGS_CODEC)
        self._advance(len(positions))
        return [reading for batch in batches for reading in batch]
