"""Correlation functions of the latent process."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ppdist.core import blas, correlation
from ppdist.core.jit import Array

# Added to the diagonal of the knots' correlation matrix, so that knots a hair apart still factorise.
JITTER = 1e-10


class Kernel(Protocol):
    @property
    def range_times_phi(self) -> float:
        """φ times the effective range, the distance at which the correlation is 0.05."""

    def fill(self, knots: Array, sites: Array, phi: float, out: Array) -> None:
        """Write the (knots, sites) correlations between two (axes, n) point sets."""


@dataclass(frozen=True)
class Exponential:
    range_times_phi: float = -math.log(0.05)

    def fill(self, knots: Array, sites: Array, phi: float, out: Array) -> None:
        correlation.exponential(knots, np.ascontiguousarray(sites), float(phi), out)


KERNELS: dict[str, Kernel] = {"exponential": Exponential()}


def correlation_matrix(kernel: Kernel, points: Array, phi: float) -> Array:
    matrix = np.empty((points.shape[1], points.shape[1]))
    kernel.fill(points, points, phi, matrix)
    matrix[np.diag_indices_from(matrix)] += JITTER
    return matrix


@dataclass(frozen=True)
class KnotBasis:
    """The whitened basis b(s) = L⁻¹ r(s) at one φ.

    r(s) holds the correlations of s with the knots, and L L' is the knots' own correlation matrix. With knot values
    w = σ L z, the projection is σ b(s)' z and leaves the variance σ² (1 - |b(s)|²).
    """

    kernel: Kernel
    knots: Array  # (axes, m)
    phi: float
    factor: Array  # L
    inverse: Array  # L⁻¹: a triangular product runs twice as fast as a triangular solve

    @classmethod
    def at(cls, kernel: Kernel, knots: Array, phi: float) -> "KnotBasis":
        factor = blas.cholesky(correlation_matrix(kernel, knots, phi))
        return cls(kernel, knots, phi, factor, blas.invert_lower(factor))

    def fill(self, sites: Array, out: Array) -> Array:
        """Write b for (axes, n) sites into `out`, of shape (m, n) and the precision of `inverse`."""
        self.kernel.fill(self.knots, sites, self.phi, out)
        return blas.multiply_lower(self.inverse, out)
