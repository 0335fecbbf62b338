"""The projection of a spatial process on its knots: the predictive process of Banerjee et al. (2008)."""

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
    parameters: Array  # the kernel's parameters
    factor: Array  # L
    inverse: Array  # L⁻¹: a triangular product runs twice as fast as a triangular solve

    @classmethod
    def at(cls, kernel: Kernel, knots: Array, parameters: Array) -> "KnotBasis":
        factor = blas.cholesky(correlation_matrix(kernel, knots, parameters))
        return cls(kernel, knots, parameters, factor, blas.invert_lower(factor))

    def fill(self, sites: Array, out: Array) -> Array:
        """Write b for (axes, n) sites into `out`, which has the shape (m, n) and the dtype of `inverse`."""
        self._correlations(sites, out)
        return blas.multiply_lower(self.inverse, out)

    def evaluate(self, sites: Array) -> Array:
        """Return b for (axes, n) sites in a new (m, n) array."""
        return self.fill(sites, np.empty((len(self.inverse), sites.shape[1])))

    def pull_back(self, sites: Array, basis: Array, by_basis: Array) -> Array:
        """Turn a function's derivatives by the (m, n) `basis` at these sites into its gradient by the parameters.

        The function must depend on the basis only through b(s)'b(t), so that the derivative of L itself drops out.
        """
        by_sites = self.inverse.T @ by_basis
        by_knots = by_sites @ basis.T @ (self.inverse / -2)
        points = np.hstack([sites, self.knots])
        return self.kernel.pull_back(self.knots, points, self.parameters, np.hstack([by_sites, by_knots]))

    @functools.cached_property
    def _correlations(self) -> Fill:
        return self.kernel.from_knots(self.knots, self.parameters)


def missed_share(kernel: Kernel, knots: Array, parameters: Array, sites: Array) -> float:
    """The share of the process's variance that the knots miss, averaged over the (axes, n) sites."""
    basis = KnotBasis.at(kernel, knots, parameters)
    total = 0.0
    for start in range(0, sites.shape[1], ROWS):
        total += unexplained(basis.evaluate(sites[:, start : start + ROWS])).sum()
    return total / sites.shape[1]
