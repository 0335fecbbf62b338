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
    """What a set of rows says about the unknowns."""

    matrix: Array  # (k + 1, k + 1), lower triangle; y is last
    log_determinant: float  # of D
    rows: int

    @classmethod
    def of_whitened(cls, columns: Array, log_determinant: float) -> "Gram":
        """From the transpose of D^(-1/2) [H y], of shape (k + 1, rows)."""
        matrix = np.zeros((len(columns), len(columns)))
        blas.add_gram(matrix, columns)
        return cls(matrix, log_determinant, columns.shape[1])

    def __add__(self, other: "Gram") -> "Gram":
        return Gram(self.matrix + other.matrix, self.log_determinant + other.log_determinant, self.rows + other.rows)


def slices_of(sizes: list[int]) -> list[slice]:
    """The consecutive slices that blocks of these sizes take."""
    return [slice(stop - size, stop) for size, stop in zip(sizes, itertools.accumulate(sizes), strict=True)]
