"""The plots' basis as a function of log φ: exactly, or interpolated between the nodes of a lattice.

Along a Hamiltonian path the ranges change at every step. From the lattice, a step costs a few products with vectors.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.solver.basis import KnotBasis
from ppdist.solver.linear_gaussian import unexplained

LEAST_MISSED = 1e-12  # at a plot that is on a knot
_SPACING = 0.1
_CACHED_BYTES, _FEWEST_CELLS = 2**28, 24


@dataclass(frozen=True)
class Line:
    """Each array holds a value and its derivative by log φ, at `offset` below the wanted one."""

    values: Array  # (2, knots, plots)
    missed: Array  # (2, plots)
    offset: float

    def forward(self, scores: Array) -> tuple[Array, Array]:
        """(processes, plots), and their derivatives."""
        start, slope = scores.astype(self.values.dtype) @ self.values
        return start + np.float64(self.offset) * slope, slope

    def backward(self, by_plots: Array) -> Array:
        start, slope = self.values @ by_plots.T.astype(self.values.dtype)
        return np.asarray((start + self.offset * slope).T)

    @property
    def share(self) -> Array:
        """Of the variance that the knots miss."""
        return np.asarray(self.missed[0] + self.offset * self.missed[1])


Bases = Callable[[float], Line]


def _at(model: FrozenModel, sites: Array, log_phi: float) -> tuple[Array, Array]:
    basis = KnotBasis.at(model.kernel, model.knot_points, np.array([log_phi]))
    values = basis.fill(sites, np.empty((len(basis.factor), sites.shape[1])))
    return values, np.maximum(unexplained(values), LEAST_MISSED)


def exact(model: FrozenModel, sites: Array) -> Bases:
    """Without derivatives."""

    def line(log_phi: float) -> Line:
        values, missed = (np.stack([each, np.zeros(each.shape)]) for each in _at(model, sites, log_phi))
        return Line(values, missed, 0.0)

    return line


def interpolated(model: FrozenModel, sites: Array) -> Bases:
    unit = math.log(model.extent.radius)

    @functools.lru_cache(max(_CACHED_BYTES // (8 * model.knots.shape[1] * sites.shape[1]), _FEWEST_CELLS))
    def cell(number: int) -> tuple[Array, Array]:
        ends = zip(*(_at(model, sites, _SPACING * node - unit) for node in (number, number + 1)), strict=True)
        values, missed = (np.stack([low, (high - low) / _SPACING]) for low, high in ends)
        return np.where(np.abs(values) > 1e-15, values, 0).astype(np.float32), missed

    def line(log_phi: float) -> Line:
        number, offset = divmod(log_phi + unit, _SPACING)
        return Line(*cell(int(number)), offset)

    return line
