"""A process's projection on its knots."""

import functools
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.core.linalg.gram import ROWS
from ppdist.model.kernels.spatial import Fill, Kernel, correlation_matrix
from ppdist.solver.linear_gaussian import unexplained


@dataclass(frozen=True)
class KnotBasis:
    """The whitened basis b(s) = L⁻¹ r(s) at one value of the kernel's parameters.

    r(s) holds the correlations of s with the knots, and L L' is the knots' own correlation matrix. With knot values
    w = σ L z, the projection is σ b(s)' z and leaves the variance σ² (1 - |b(s)|²).
    """

    kernel: Kernel
    knots: Array  # (axes, m)
    parameters: Array
    factor: Array  # L
    inverse: Array  # L⁻¹: a triangular product runs twice as fast as a triangular solve

    @classmethod
    def at(cls, kernel: Kernel, knots: Array, parameters: Array) -> "KnotBasis":
        factor = blas.cholesky(correlation_matrix(kernel, knots, parameters))
        return cls(kernel, knots, parameters, factor, blas.invert_lower(factor))

    def fill(self, sites: Array, out: Array) -> Array:
        """Write b for (axes, n) sites into `out`, of shape (m, n) and the precision of `inverse`."""
        self._correlations(sites, out)
        return blas.multiply_lower(self.inverse, out)

    def pull_back(self, sites: Array, basis: Array, adjoint: Array) -> Array:
        """A function's gradient by the parameters, from its derivatives by the `basis` at these sites.

        It must depend on the basis only through b(s)'b(t), which leaves the Cholesky factor's own derivative out.
        """
        by_sites = self.inverse.T @ adjoint
        by_knots = by_sites @ basis.T @ self.inverse / -2
        points, by_points = np.hstack([sites, self.knots]), np.hstack([by_sites, by_knots])
        return self.kernel.pull_back(self.knots, points, self.parameters, by_points)

    @functools.cached_property
    def _correlations(self) -> Fill:
        return self.kernel.from_knots(self.knots, self.parameters)


def missed_share(kernel: Kernel, knots: Array, parameters: Array, sites: Array) -> float:
    """The share of the process's variance that the knots miss, averaged over the sites."""
    basis, missed = KnotBasis.at(kernel, knots, parameters), 0.0
    for start in range(0, sites.shape[1], ROWS):
        block = sites[:, start : start + ROWS]
        missed += unexplained(basis.fill(block, np.empty((knots.shape[1], block.shape[1])))).sum()
    return missed / sites.shape[1]
