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

LEAST_MISSED = 1e-12  # the share of the variance that the knots miss at a plot which is on a knot
# These are round numbers, which trade memory against the share of paths that the exact density refuses.
_NODE_SPACING = 0.1  # in log φ
_CACHED_BYTES = 2**28
_FEWEST_CACHED_CELLS = 24


@dataclass(frozen=True)
class LinearBasis:
    """The basis as a linear function of log φ. Each array holds a value at a node, and then its derivative."""

    values: Array  # (2, knots, plots)
    missed: Array  # (2, plots): the share of the variance that the knots miss
    offset: float  # from the node to the wanted log φ

    def project(self, whitened: Array) -> tuple[Array, Array]:
        """Turn (processes, knots) whitened values into (processes, plots) values, and their derivatives by log φ."""
        at_node, slope = whitened.astype(self.values.dtype) @ self.values
        return at_node + np.float64(self.offset) * slope, slope

    def pull_back(self, by_plots: Array) -> Array:
        """Turn derivatives by the (processes, plots) values into those by the whitened values."""
        at_node, slope = self.values @ by_plots.T.astype(self.values.dtype)
        return np.asarray((at_node + self.offset * slope).T)

    @property
    def missed_share(self) -> Array:
        return np.asarray(self.missed[0] + self.offset * self.missed[1])


Bases = Callable[[float], LinearBasis]  # takes log φ


def _basis_at(model: FrozenModel, sites: Array, log_phi: float) -> tuple[Array, Array]:
    values = KnotBasis.at(model.kernel, model.knot_points, np.array([log_phi])).evaluate(sites)
    return values, np.maximum(unexplained(values), LEAST_MISSED)


def exact(model: FrozenModel, sites: Array) -> Bases:
    """The exact bases, whose derivatives are left at zero."""

    def basis(log_phi: float) -> LinearBasis:
        values, missed = _basis_at(model, sites, log_phi)
        return LinearBasis(np.stack([values, np.zeros(values.shape)]), np.stack([missed, np.zeros(missed.shape)]), 0.0)

    return basis


def interpolated(model: FrozenModel, sites: Array) -> Bases:
    """Bases in single precision that are linear between nodes, of which the latest are cached."""
    log_unit = math.log(model.extent.radius)

    @functools.lru_cache(max(_CACHED_BYTES // (8 * model.knots.shape[1] * sites.shape[1]), _FEWEST_CACHED_CELLS))
    def cell(node: int) -> tuple[Array, Array]:
        low_values, low_missed = _basis_at(model, sites, _NODE_SPACING * node - log_unit)
        high_values, high_missed = _basis_at(model, sites, _NODE_SPACING * (node + 1) - log_unit)
        values = np.stack([low_values, (high_values - low_values) / _NODE_SPACING])
        missed = np.stack([low_missed, (high_missed - low_missed) / _NODE_SPACING])
        return np.where(np.abs(values) > 1e-15, values, 0).astype(np.float32), missed  # subnormal products are slow

    def basis(log_phi: float) -> LinearBasis:
        node, offset = divmod(log_phi + log_unit, _NODE_SPACING)
        values, missed = cell(int(node))
        return LinearBasis(values, missed, offset)

    return basis
