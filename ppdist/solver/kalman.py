"""The solver's problem with unknowns that evolve: Kalman's filter in information form, and backward sampling.

    y_t = B_t x_t + X_t β + e_t,    x_t = a x_(t-1) + N(0, s q),    x_1 ~ N(0, s q₁),    e_t ~ N(0, s D_t)

`a`, `q` and `q₁` are diagonal. The filter carries [X y] along, and ends with their Gram matrix with all of x integrated
out. Its cost is linear in the number of steps.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.core.linalg.gram import Gram


@dataclass(frozen=True)
class Filtered:
    gram: Gram  # of [X y]
    links: Array  # a / q
    # For each step, given the data so far and the next x: the inverse U of the factor of x's precision, and U times
    # the pull of each column of [X y] on x.
    inverses: Array
    pulls: Array

    @classmethod
    def of(cls, grams: Iterable[Gram], steps: int, carry: Array, variances: Array, first: Array) -> "Filtered":
        """From each step's Gram matrix of [B X y], which it overwrites; and a, q and q₁."""
        size, links, pulls = len(carry), carry / variances, list[Array]()
        inverses = np.empty((steps, size, size))
        log_determinant, rows = float(np.log(first).sum() + (steps - 1) * np.log(variances).sum()), 0
        for step, gram in enumerate(grams):
            precision, pull = gram.matrix[:size, :size], gram.matrix[size:, :size].T
            precision[np.diag_indices(size)] += 1 / (variances if step else first) + carry * links * (step < steps - 1)
            if step:
                carried = inverses[step - 1] * links
                precision, pull = precision - carried.T @ carried, pull + carried.T @ pulls[-1]
            else:
                border = np.zeros((pull.shape[1],) * 2)
            inverses[step] = blas.invert_lower(blas.cholesky(precision))
            pulls.append(inverses[step] @ pull)
            border += gram.matrix[size:, size:] - pulls[-1].T @ pulls[-1]
            log_determinant, rows = log_determinant + gram.log_determinant, rows + gram.rows
        log_determinant -= 2 * float(np.log(np.diagonal(inverses, axis1=1, axis2=2)).sum())
        return cls(Gram(np.tril(border), log_determinant, rows), links, inverses, np.array(pulls))

    def draw(self, beta: Array, scale: float, rng: np.random.Generator | None) -> Array:
        """(steps, unknowns) given β and s. Without `rng`, their mean."""
        states = self.pulls @ np.append(-beta, 1.0)
        if rng is not None:
            states += math.sqrt(scale) * rng.standard_normal(states.size).reshape(states.shape)
        later = np.zeros(len(self.links))
        for step in reversed(range(len(states))):
            later = states[step] = (states[step] + self.inverses[step] @ (self.links * later)) @ self.inverses[step]
        return states
