"""Interpolation over a square of pixels that has knots in it, where no polynomial will do.

Whatever the draw, a field over the square is close to a combination of a few dozen shapes: smooth ones, and a cusp at
each knot. So its values at as many well chosen pixels, the *skeleton*, fix it everywhere. This is the interpolative
decomposition of Cheng, Gimbutas, Martinsson and Rokhlin (2005), taken of random fields with some draws' kernels.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr, solve_triangular

from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.prediction.draws import Draws
from ppdist.prediction.interpolation import nodes
from ppdist.prediction.interpolation.accuracy import discrepancy
from ppdist.prediction.kriging.direct import Field
from ppdist.solver.basis import KnotBasis
from ppdist.solver.linear_gaussian import unexplained

SIDE = 32  # of the square, in pixels. In a larger one, the skeleton's share of the pixels falls no further.
# Round numbers: of the kernels, and of the random fields with each. Their product limits the size of a skeleton.
_KERNELS = 8
_FIELDS_PER_KERNEL = 20
# The pixels of the first skeleton that is tried, and those by which it grows. Fields cost nearly as much at fewer.
_FIRST_SIZE = 52
_STEP = 12
# The pixels that check a skeleton then join it, which in trials cut its error threefold or more. This much is credited.
_GAIN_OF_CHECKS = 2.0
_NEGLIGIBLE = 1e-11  # as a share of the first pivot. A pixel with a smaller one adds only rounding error.


@dataclass(frozen=True)
class Skeleton:
    """Some fields at the skeleton of a square, with the weights that spread them over all its pixels."""

    weights: Array  # (pixels, skeleton)
    values: Array  # (2, fields, skeleton, draws): means and variances, since a scale has a steeper cusp

    def fields_at(self, pixels: Array) -> Array:
        """The (2, fields, pixels, draws) means and scales at the pixels with these numbers within the square."""
        fields = self.weights[pixels] @ self.values
        np.sqrt(np.maximum(fields[1], 0, out=fields[1]), out=fields[1])
        return np.asarray(fields)


class SkeletonFinder:
    """Finds the skeletons of squares, for the fields of one set of draws."""

    def __init__(self, model: FrozenModel, draws: Draws, tolerance: float) -> None:
        kernels = np.vstack([process.kernel for process in draws.fields])
        chosen = kernels[nodes.hardest(kernels, _KERNELS)]
        self._bases = [KnotBasis.at(model.kernel, model.knot_points, parameters) for parameters in chosen]
        per_kernel = _KERNELS * _FIELDS_PER_KERNEL // len(chosen)
        shape = len(chosen), per_kernel, model.knot_points.shape[1]
        self._knot_values = np.random.default_rng(0).standard_normal(shape) / per_kernel**0.5
        self._tolerance = tolerance

    def __call__(self, points: Array, fields: Sequence[Field], units: Callable[[Array], Array]) -> Skeleton | None:
        """The smallest skeleton among a square's (axes, n) points that serves these fields, or None if none does.

        `units` gives the (fields, sites) units of error from the fields' values at some sites.
        """
        triangle, order = qr(self._examples(points), mode="r", pivoting=True, overwrite_a=True, check_finite=False)
        pivots = np.abs(triangle.diagonal())
        rank = int((pivots > _NEGLIGIBLE * pivots[0]).sum())

        def evaluated(start: int, stop: int) -> Array:
            chosen = np.ascontiguousarray(points[:, order[start:stop]])
            return np.stack([field(chosen) for field in fields], axis=1)

        def skeleton_of(values: Array) -> Skeleton:
            size = min(values.shape[2], rank)
            weights = np.empty((len(order), size), values.dtype)
            weights[order] = solve_triangular(triangle[:size, :size], triangle[:size], check_finite=False).T
            return Skeleton(weights, np.stack([values[0, :, :size], np.square(values[1, :, :size])]))

        # The pixels that come next in the order are those that a skeleton serves worst, so they check it.
        values = evaluated(0, _FIRST_SIZE + _STEP)
        for size in range(_FIRST_SIZE, max(rank, _FIRST_SIZE) + 1, _STEP):
            if size > _FIRST_SIZE:
                values = np.concatenate([values, evaluated(size, size + _STEP)], axis=2)
            at_checks = values[:, :, size:]
            interpolated = skeleton_of(values[:, :, :size]).fields_at(order[size : size + _STEP])
            if discrepancy(interpolated, at_checks, units(at_checks)) <= _GAIN_OF_CHECKS * self._tolerance:
                return skeleton_of(values)
        return None

    def _examples(self, points: Array) -> Array:
        """The (examples, n) means of random fields at these points, and the shares of variance that the knots miss."""
        examples = []
        for basis, knot_values in zip(self._bases, self._knot_values, strict=True):
            block = basis.evaluate(points)
            shares = unexplained(block)
            typical_scale = max(float(shares.mean()), _NEGLIGIBLE) ** 0.5
            examples += [knot_values @ block / typical_scale, shares / typical_scale**2]
        return np.vstack(examples)
