"""The solver's problem with unknowns that evolve: a Kalman filter in information form, and backward sampling.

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
    """The result of the forward pass. What it holds of a state is given the data so far and the next state."""

    gram: Gram  # of [X y], with all states integrated out
    couplings: Array  # a / q, which is minus the prior precision between a state and the next
    inverse_factors: Array  # (steps, size, size): the inverse U of the Cholesky factor of each state's precision
    information: Array  # (steps, size, p + 1): U times the information vector, with each column of [X y] as the data

    @classmethod
    def of(
        cls, grams: Iterable[Gram], steps: int, persistence: Array, variances: Array, first_variances: Array
    ) -> "Filtered":
        """Filter each step's Gram matrix of [B X y], which is overwritten. The three arrays are a, q and q₁."""
        size = len(persistence)
        couplings = persistence / variances
        inverse_factors = np.empty((steps, size, size))
        whitened: list[Array] = []
        log_determinant = float(np.log(first_variances).sum() + (steps - 1) * np.log(variances).sum())
        rows = 0
        for step, gram in enumerate(grams):
            precision = gram.matrix[:size, :size]
            information = gram.matrix[size:, :size].T
            from_before = 1 / (variances if step else first_variances)
            from_after = persistence * couplings if step < steps - 1 else 0.0
            precision[np.diag_indices(size)] += from_before + from_after
            if step:
                carried = inverse_factors[step - 1] * couplings
                precision = precision - carried.T @ carried
                information = information + carried.T @ whitened[-1]
            else:
                reduced = np.zeros((information.shape[1],) * 2)
            inverse_factors[step] = blas.invert_lower(blas.cholesky(precision))
            whitened.append(inverse_factors[step] @ information)
            reduced += gram.matrix[size:, size:] - whitened[-1].T @ whitened[-1]
            log_determinant += gram.log_determinant
            rows += gram.rows
        log_determinant -= 2 * float(np.log(np.diagonal(inverse_factors, axis1=1, axis2=2)).sum())
        return cls(Gram(np.tril(reduced), log_determinant, rows), couplings, inverse_factors, np.array(whitened))

    def draw(self, beta: Array, scale: float, rng: np.random.Generator | None) -> Array:
        """Draw the (steps, size) states given β and s, from the last step backwards. Without `rng`, give their mean."""
        states = self.information @ np.append(-beta, 1.0)
        if rng is not None:
            states += math.sqrt(scale) * rng.standard_normal(states.size).reshape(states.shape)
        later = np.zeros(len(self.couplings))
        for step in reversed(range(len(states))):
            inverse = self.inverse_factors[step]
            later = (states[step] + inverse @ (self.couplings * later)) @ inverse
            states[step] = later
        return states

    def smoothed(self, information: Array) -> Array:
        """The (steps, size, k) means of the states given all steps, for k columns of the filter's `information`."""
        means = np.empty(information.shape)
        later = np.zeros(information.shape[1:])
        for step in reversed(range(len(means))):
            inverse = self.inverse_factors[step]
            means[step] = later = inverse.T @ (information[step] + inverse @ (self.couplings[:, None] * later))
        return means

    def covariances_with(self, step: int, combinations: Array) -> Array:
        """The (steps, size, k) covariances of all states with (size, k) `combinations` of one, given β and s = 1."""
        information = np.zeros((len(self.inverse_factors), *combinations.shape))
        for later in range(step, len(information)):
            inverse = self.inverse_factors[later]
            information[later] = inverse @ combinations
            combinations = self.couplings[:, None] * (inverse.T @ information[later])
        return self.smoothed(information)
