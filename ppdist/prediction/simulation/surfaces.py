"""What simulated surfaces are, their values at the knots, and their continuation to a second time."""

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
from ppdist.prediction.interpolation.snapping import members_of


class Surfaces(Protocol):
    """For each posterior draw, one realisation of each parent process over all of space.

    The processes are those of `Draws.fields`, and so include the entries of a local covariance.
    """

    @property
    def seed(self) -> int:
        """The seed of any further noise that goes with these surfaces."""

    def __call__(self, points: Array, dtype: type = np.float32) -> Array:
        """The (processes, n, draws) values at (axes, n) points."""


@dataclass(frozen=True)
class Blend:
    """A weighted sum of two independent sets of surfaces, which is therefore correlated with the first."""

    first: Surfaces
    second: Surfaces
    weights: Array  # (2, processes, draws)

    @property
    def seed(self) -> int:
        return self.second.seed

    def __call__(self, points: Array, dtype: type = np.float32) -> Array:
        first_weight, second_weight = self.weights[:, :, None]
        return np.asarray(first_weight * self.first(points, dtype) + second_weight * self.second(points, dtype))


def at_spatial_knots(model: FrozenModel, draws: Draws, surfaces: Surfaces) -> Array:
    """The (processes, knots, draws) values of the surfaces at the model's knots, or at each draw's own."""
    moving_knots = draws.processes[0].knots
    if moving_knots is None:
        return surfaces(model.knot_points, np.float64)
    return np.stack([surfaces(knots, np.float64)[..., d] for d, knots in enumerate(moving_knots)], axis=-1)


def at_timed_knots(model: FrozenModel, draws: Draws, surfaces: Sequence[Surfaces], times: Sequence[float]) -> Array:
    """Draw (processes, knots, draws) values at space-time knots, given the `surfaces` that hold at each of the `times`.

    They are conditioned on the surfaces at the knots' own places. In a separable kernel, no other place matters.
    """
    places = distinct(model.knot_points[:-1])
    rng = np.random.default_rng([surfaces[0].seed, 3])
    known = np.concatenate([at_time(places, np.float64) for at_time in surfaces], axis=1)
    known_points = [np.vstack([places, np.full(places.shape[1], time)]) for time in times]
    points = np.hstack([*known_points, model.knot_points])
    size = known.shape[1]
    values = np.empty((len(known), model.knots.shape[1], len(draws)))
    for k, process in enumerate(draws.processes):
        new_scores = np.sqrt(process.sigma2) * rng.standard_normal((len(draws), points.shape[1] - size)).T
        kernels, labels = np.unique(process.kernel, axis=0, return_inverse=True)
        for parameters, members in zip(kernels, members_of(labels.ravel()), strict=True):
            factor = blas.cholesky(correlation_matrix(model.kernel, points, parameters))
            known_scores = blas.solve_lower(factor[:size, :size].copy(), known[k].take(members, axis=1))
            values[k][:, members] = factor[size:] @ np.vstack([known_scores, new_scores[:, members]])
    return values
