"""Bases of cubic splines in which independent coefficients of one variance penalise the squared second derivative.

That is the mixed-model form of a penalised spline (Wand and Ormerod 2008). The straight line, which has no curvature,
gets a prior too, so that the whole curve can shrink away (Marra and Wood 2011).
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from ppdist.core.jit import Array
from ppdist.core.linalg.symmetric import eigen

_DEGREE = 3
_LINE_OVER_BEND = 3.0  # the prior variance of the line over that of all bends together: a round number
_NULL = 1e-10  # a penalty's eigenvalue of this size against the largest is only rounding
_CLOSEST_KNOTS = 0.01  # as a share of the covariate's range, which keeps the penalty well conditioned


@dataclass(frozen=True)
class SplineBasis:
    knots: Array  # the whole knot vector of the B-splines
    weights: Array  # (B-splines, columns)
    is_cyclic: bool

    @classmethod
    def open_ended(cls, values: Array, size: int) -> "SplineBasis":
        """Up to `size` B-splines, with knots at quantiles of the distinct values. It is constant beyond their range."""
        distinct = np.unique(values)
        low, width = distinct[0], np.ptp(distinct)
        quantiles = np.quantile(distinct, np.linspace(0, 1, min(size - 2, len(distinct))))
        breaks = low + width * np.unique(np.round((quantiles - low) / width / _CLOSEST_KNOTS)) * _CLOSEST_KNOTS
        knots = np.pad(breaks, _DEGREE, mode="edge")
        count = len(knots) - _DEGREE - 1
        # A straight line's weights are the B-splines' Greville abscissae.
        line = np.array([knots[k + 1 : k + 1 + _DEGREE].mean() for k in range(count)]) - values.mean()
        bends = _unit_penalty(knots, breaks, np.eye(count))
        at_plots = cls(knots, bends, False)(values)
        # What is straight in a bend is left to the line.
        straight = np.linalg.lstsq(np.column_stack([np.ones(len(values)), values - values.mean()]), at_plots.T)[0]
        bends = bends - straight[0] - np.outer(line, straight[1])
        bend_variance = cls(knots, bends, False)(values).var(axis=1).sum()
        if bend_variance <= _NULL * at_plots.var(axis=1).sum():  # two values can show no bend
            return cls(knots, line[:, None] / values.std(), False)
        columns = [_LINE_OVER_BEND**0.5 * line / values.std(), bends / bend_variance**0.5]
        return cls(knots, np.column_stack(columns), False)

    @classmethod
    def cyclic(cls, period: float, size: int) -> "SplineBasis":
        """`size` B-splines that are spread evenly around a circle, and join smoothly at 0."""
        knots = np.arange(-_DEGREE, size + _DEGREE + 1) * period / size
        wrapping = np.eye(size)[np.arange(size + _DEGREE) % size]
        weights = _unit_penalty(knots, knots[_DEGREE:-_DEGREE], wrapping)
        return cls(knots, weights / np.abs(weights).max(), True)

    def __call__(self, values: Array) -> Array:
        """The (columns, values) basis, which is NaN where a value is not finite."""
        low, high = self.knots[_DEGREE], self.knots[-_DEGREE - 1]
        values = np.where(np.isfinite(values), values, np.nan)
        inside = values % high if self.is_cyclic else np.clip(values, low, high)
        return np.asarray(BSpline(self.knots, self.weights, _DEGREE)(inside).T)


def _unit_penalty(knots: Array, breaks: Array, weights: Array) -> Array:
    """Combine the splines with these `weights` into those whose penalty is the identity, from the smoothest on."""
    nodes, node_weights = np.polynomial.legendre.leggauss(2)  # exact, since second derivatives are piecewise linear
    halves = np.diff(breaks)[:, None] / 2
    points = (breaks[:-1, None] + halves * (1 + nodes)).ravel()
    curvatures = BSpline(knots, weights, _DEGREE)(points, nu=2) * np.sqrt(halves * node_weights).reshape(-1, 1)
    values, vectors = eigen(curvatures.T @ curvatures)
    is_penalised = values > _NULL * values[-1]
    return np.asarray(weights @ vectors[:, is_penalised] / np.sqrt(values[is_penalised]))
