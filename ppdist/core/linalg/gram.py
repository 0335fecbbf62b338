"""The Gram matrix of whitened rows, which is all that the linear-Gaussian solver needs of the data."""

import itertools
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas

# Rows handled at a time: enough for BLAS to run at speed, few enough to stay in the processor's cache.
ROWS = 480


@dataclass(frozen=True)
class Gram:
    """The sufficient statistics of some rows of the model y = H u + e, with k unknowns u and errors e ~ N(0, D).

    The statistics of independent sets of rows add up.
    """

    matrix: Array  # (k + 1, k + 1): the lower triangle of [H y]' D⁻¹ [H y]
    log_determinant: float  # log |D|
    rows: int  # the number of observations

    @classmethod
    def of_whitened(cls, columns: Array, log_determinant: float) -> "Gram":
        """Form the statistics from the transpose of D^(-1/2) [H y], of shape (k + 1, rows)."""
        matrix = np.zeros((len(columns), len(columns)))
        blas.add_gram(matrix, columns)
        return cls(matrix, log_determinant, columns.shape[1])

    def __add__(self, other: "Gram") -> "Gram":
        return Gram(self.matrix + other.matrix, self.log_determinant + other.log_determinant, self.rows + other.rows)

    def with_trailing(self, other: "Gram") -> "Gram":
        """Add the statistics of rows in which only the last of the unknowns take part."""
        matrix = self.matrix.copy()
        matrix[-len(other.matrix) :, -len(other.matrix) :] += other.matrix
        return Gram(matrix, self.log_determinant + other.log_determinant, self.rows + other.rows)


def slices_of(sizes: list[int]) -> list[slice]:
    """Return the consecutive slices that blocks of these sizes take."""
    stops = itertools.accumulate(sizes)
    return [slice(stop - size, stop) for size, stop in zip(sizes, stops, strict=True)]
