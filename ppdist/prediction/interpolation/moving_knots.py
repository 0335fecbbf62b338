"""Interpolation over space where each draw has its own knots.

All draws together have knots everywhere, but one draw has few. So a small square is judged draw by draw, as
`over_space.Patches` judges it for all. Only the draws with a knot there, or that fail the check, are evaluated at its
pixels.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ppdist.core.functions import chebyshev
from ppdist.core.jit import Array
from ppdist.prediction.interpolation.accuracy import ErrorUnits
from ppdist.prediction.interpolation.over_space import KNOT_MARGIN, NODE_COUNT, Cover, stencil_of
from ppdist.prediction.kriging.direct import DirectField
from ppdist.prediction.sites import Pixels

_SIDE = 32  # of a square, in pixels. A larger one has fewer nodes for each pixel, but holds a knot in more draws.
_HELD_VALUES = 8_500_000  # pixels × draws that are held at a time, which is 68 MB of means and scales


@dataclass(frozen=True)
class DrawwisePatches:
    """The `RasterInterpolator` for one process with adaptive knots."""

    field: DirectField
    units: ErrorUnits
    tolerance: float

    def cover(self, pixels: Pixels) -> Cover:
        """Several squares are done at a time, because each evaluation factorises every draw's knots."""
        pixel_corners = np.array([pixels.rows, pixels.columns]) // _SIDE * _SIDE
        corners, square_numbers = np.unique(pixel_corners, axis=1, return_inverse=True)
        order = np.argsort(square_numbers.ravel(), kind="stable")
        squares = np.split(order, np.cumsum(np.bincount(square_numbers.ravel()))[:-1])
        batch = max(_HELD_VALUES // _SIDE**2 // len(self.field.draws), 1)
        for start in range(0, len(squares), batch):
            yield from self._cover_squares(corners[:, start : start + batch], squares[start : start + batch], pixels)

    def _cover_squares(self, corners: Array, squares: list[Array], pixels: Pixels) -> Cover:
        """`corners` holds each square's first row and column, and `squares` the indices of its pixels."""
        stencil = stencil_of(_SIDE)
        rows = corners[0, :, None] + stencil.rows
        columns = corners[1, :, None] + stencil.columns
        points = pixels.locate(rows.ravel(), columns.ravel())
        if not np.isfinite(points).all():
            yield np.concatenate(squares), None
            return
        samples = self.field(points).reshape(2, len(squares), -1, len(self.field.draws))
        square_pixels = [pixels[members] for members in squares]
        fields = []
        rough = []
        for k, square_points in enumerate(np.split(points, len(squares), axis=1)):
            at_nodes, at_checks = np.split(samples[:, k], [NODE_COUNT], axis=1)
            rough.append(self._has_knot(square_points) | self._fails_check(at_nodes, at_checks))
            fields.append(_expanded(at_nodes, square_pixels[k], corners[:, k]))
        self._evaluate_rough_draws(fields, np.array(rough), square_pixels)
        yield from zip(squares, fields, strict=True)

    def _has_knot(self, points: Array) -> Array:
        """Flag the draws that have a knot in or beside the square with these stencil points."""
        knots = self.field.draws.knots
        assert knots is not None
        centre = points.mean(axis=1, keepdims=True)
        radius = cdist(centre.T, points.T).max()
        return np.asarray(np.linalg.norm(knots - centre, axis=1).min(axis=1) <= KNOT_MARGIN * radius)

    def _fails_check(self, at_nodes: Array, at_checks: Array) -> Array:
        """Flag the draws whose polynomial misses the field at any check."""
        mean_error, scale_error = np.abs(stencil_of(_SIDE).check_weights @ at_nodes - at_checks)
        unit = self.units(at_checks[:, None])[0]
        return np.asarray((mean_error + 2 * scale_error > self.tolerance * unit[:, None]).any(axis=0))

    def _evaluate_rough_draws(self, fields: list[Array], rough: Array, squares: list[Pixels]) -> None:
        """Overwrite the interpolated fields with the exact ones, wherever the (squares, draws) flags say so."""
        for d in np.flatnonzero(rough.any(axis=0)):
            flagged = np.flatnonzero(rough[:, d])
            field = DirectField(self.field.model, self.field.draws.take(np.array([d])))
            exact = field(np.hstack([squares[k].coordinates for k in flagged]))[..., 0]
            ends = np.cumsum([len(squares[k]) for k in flagged])
            for k, values in zip(flagged, np.split(exact, ends[:-1], axis=1), strict=True):
                fields[k][:, 0, :, d] = values


def _expanded(at_nodes: Array, pixels: Pixels, corner: Array) -> Array:
    """The (2, 1, pixels, draws) polynomials through a square's (2, nodes, draws) means and scales."""
    weights = stencil_of(_SIDE).weights.astype(np.float32)
    nodes = at_nodes.astype(np.float32).reshape(2, chebyshev.ORDER, chebyshev.ORDER, -1)
    field = np.empty((2, 1, len(pixels), at_nodes.shape[-1]), np.float32)
    for moment in range(2):
        chebyshev.expand(nodes[moment], weights, pixels.rows - corner[0], pixels.columns - corner[1], field[moment, 0])
    return field
