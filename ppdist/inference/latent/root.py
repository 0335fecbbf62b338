"""The Cholesky factor L of a normal approximation's precision."""

from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.solver.columns import Columns


@dataclass(frozen=True)
class Root:
    dense: Array  # that of the knot values and coefficients, with any other unknowns integrated out
    columns: Columns

    @property
    def diagonal(self) -> Array:
        return np.diagonal(self.dense)

    def solve(self, vector: Array, *, transpose: bool = False) -> Array:
        return blas.solve_vector(self.dense, vector, transpose=transpose)

    def predictor_covariances(self) -> Array:
        """(q, q, n): at each plot."""
        return self.columns.spread(blas.invert_from_factor(self.dense)).predictors
