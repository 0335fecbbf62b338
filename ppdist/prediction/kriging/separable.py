"""The projection on space-time knots that repeat the same places at each time, for a separable kernel.

The knots' correlation matrix is then a Kronecker product. So the projection is one over time followed by one over
space, and costs the square of the places where it would cost the square of all knots.
"""

from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.model.frozen import FrozenModel
from ppdist.model.kernels.spatial import JITTER
from ppdist.solver.basis import KnotBasis


@dataclass(frozen=True)
class KnotGrid:
    """The knots of such a model, arranged by time and place."""

    places: Array  # (axes, places)
    times: Array
    numbers: Array  # (times, places): of each knot

    @classmethod
    def of(cls, model: FrozenModel) -> "KnotGrid | None":
        """The result is None unless the kernel is separable, and every place has a knot at every time."""
        if model.kernel.separated is None:
            return None
        places, place_numbers = np.unique(model.knot_points[:-1], axis=1, return_inverse=True)
        times, time_numbers = np.unique(model.knot_points[-1], return_inverse=True)
        numbers = np.full((len(times), places.shape[1]), -1)
        numbers[time_numbers, place_numbers.ravel()] = np.arange(len(time_numbers))
        is_whole = numbers.size == len(time_numbers) and (numbers >= 0).all()
        return cls(np.ascontiguousarray(places), times, numbers) if is_whole else None


class SeparableProjection:
    """Projects the draws that have one value of the kernel's parameters."""

    def __init__(self, model: FrozenModel, grid: KnotGrid, parameters: Array, knot_values: Array) -> None:
        assert model.kernel.separated is not None
        in_space, spatial_parameters, self._over_lags = model.kernel.separated(parameters)
        self._times = grid.times[:, None]
        self._correlations = in_space.from_knots(grid.places, spatial_parameters)
        self._space_inverse = KnotBasis.at(in_space, grid.places, spatial_parameters).inverse
        in_time = self._over_lags(self._times - grid.times) + JITTER * np.eye(len(grid.times))
        self._time_inverse = blas.invert_lower(blas.cholesky(in_time))
        self._whitened = self._time_inverse @ knot_values[:, grid.numbers] @ self._space_inverse.T

    def __call__(self, points: Array, dtype: np.dtype) -> tuple[Array, Array]:
        """The (draws, n) means at (axes, n) points, and the share of variance that the knots miss at each."""
        times = points[-1]
        has_one_time = (times == times[0]).all()
        in_time = self._time_inverse @ self._over_lags(self._times - (times[:1] if has_one_time else times))
        correlations = np.empty((len(self._space_inverse), len(times)))
        self._correlations(points[:-1], correlations)
        in_space = self._space_inverse @ correlations  # with so few places, that is quicker than a triangular product
        explained = np.einsum("pn,pn->n", in_space, in_space) * np.square(in_time).sum(axis=0)
        if has_one_time:
            means = in_time[:, 0] @ self._whitened @ in_space
        else:
            means = np.einsum("dtn,tn->dn", self._whitened @ in_space, in_time)
        return means, np.maximum(1 - explained, 0)
