"""Simulated surfaces at the knots, and at a second time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.model.frozen import FrozenModel
from ppdist.model.kernels.spatial import correlation_matrix
from ppdist.model.knots.geometry import distinct
from ppdist.prediction.draws import Draws


class Surfaces(Protocol):
    @property
    def seed(self) -> int: ...

    def __call__(self, sites: Array, dtype: type = np.float32) -> Array:
        """(processes, n, draws)."""


@dataclass(frozen=True)
class Blend:
    first: Surfaces
    second: Surfaces
    weights: Array  # (2, processes, draws)

    @property
    def seed(self) -> int:
        return self.second.seed

    def __call__(self, sites: Array, dtype: type = np.float32) -> Array:
        first, second = self.weights[:, :, None]
        return np.asarray(first * self.first(sites, dtype) + second * self.second(sites, dtype))


def at_own_knots(model: FrozenModel, draws: Draws, surfaces: Surfaces) -> Array:
    if (knots := draws.processes[0].knots) is None:
        return surfaces(model.knot_points, np.float64)
    return np.stack([surfaces(own, np.float64)[..., d] for d, own in enumerate(knots)], axis=-1)


def at_timed_knots(model: FrozenModel, draws: Draws, surfaces: Sequence[Surfaces], times: Sequence[float]) -> Array:
    """They are drawn given the surfaces at their places. In a separable kernel, no other place matters."""
    places, rng = distinct(model.knot_points[:-1]), np.random.default_rng([surfaces[0].seed, 3])
    known = np.concatenate([each(places, np.float64) for each in surfaces], axis=1)
    points = np.hstack([*(np.vstack([places, np.full(places.shape[1], time)]) for time in times), model.knot_points])
    size, found = known.shape[1], np.empty((len(known), model.knots.shape[1], len(draws)))
    for k, process in enumerate(draws.processes):
        for d, parameters in enumerate(process.kernel):
            factor = blas.cholesky(correlation_matrix(model.kernel, points, parameters))
            scores = blas.solve_vector(factor[:size, :size].copy(), known[k, :, d])
            fresh = process.sigma2[d] ** 0.5 * rng.standard_normal(len(factor) - size)
            found[k, :, d] = factor[size:] @ np.append(scores, fresh)
    return found
