"""The parent process with Gaussian outcomes. Its knots are the distinct sites, and all of its covariance is in D.

A *row* is one outcome seen at one plot. Rows run through the plots, outcome by outcome.
"""

import functools
from dataclasses import dataclass

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.core.linalg.gram import Gram
from ppdist.model.kernels.spatial import Kernel, correlation_matrix


@dataclass(frozen=True)
class Rows:
    seen: Array  # (q, n)
    knots: Array  # the knot of each row
    columns: Array  # (p + 1, rows): the transpose of [X y]

    @classmethod
    def of(cls, sites: Array, seen: Array, columns: Array) -> "Rows":
        """The knots are the sites in the order of `np.unique`."""
        return cls(seen, np.unique(sites, axis=1, return_inverse=True)[1].ravel()[np.nonzero(seen)[1]], columns)

    @functools.cached_property
    def pairs(self) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """Of rows at one plot: their numbers, and their outcomes."""
        numbers = np.cumsum(self.seen).reshape(self.seen.shape) - 1
        first, second, plot = np.nonzero(self.seen[:, None] & self.seen)
        return (numbers[first, plot], numbers[second, plot]), (first, second)


@dataclass(frozen=True)
class Dense:
    kernel: Kernel
    knots: Array
    kernels: Array  # (k, parameters)
    rows: Rows
    loads: Array  # (k, rows): Z A
    nugget_root: Array  # (q, q)

    @functools.cached_property
    def _correlations(self) -> list[Array]:
        return [correlation_matrix(self.kernel, self.knots, parameters) for parameters in self.kernels]

    @functools.cached_property
    def _knot_factors(self) -> list[Array]:
        return list(map(blas.cholesky, self._correlations))

    def _between_rows(self, process: int) -> Array:
        return self._correlations[process].take(self.rows.knots, axis=0).take(self.rows.knots, axis=1)

    @functools.cached_property
    def _factor(self) -> Array:
        covariance, (places, outcomes) = np.zeros((len(self.rows.knots),) * 2), self.rows.pairs
        covariance[places] = (self.nugget_root @ self.nugget_root.T)[outcomes]
        for process, loads in enumerate(self.loads):
            term = self._between_rows(process)
            term *= loads
            covariance += np.multiply(term, loads[:, None], out=term)
        return blas.cholesky(covariance)

    @functools.cached_property
    def gram(self) -> Gram:
        whitened = blas.solve_lower(self._factor, self.rows.columns.T.copy())
        return Gram.of_whitened(whitened.T.copy(), 2 * float(np.log(self._factor.diagonal()).sum()))

    def _weigh(self, misfit: Array) -> Array:
        return blas.solve_vector(self._factor, blas.solve_vector(self._factor, misfit), transpose=True)

    def knot_values(self, gamma: Array, sd: float, rng: np.random.Generator | None) -> Array:
        """(k, m) values of the processes, whose SD, and the noise's, is multiplied by `sd`. Without `rng`, their mean.

        They are drawn from the prior, and then what that draw leaves unexplained is kriged (Matheron's rule).
        """
        rows, values = self.rows, np.zeros((len(self.loads), self.knots.shape[1]))
        misfit = rows.columns[-1] - gamma @ rows.columns[:-1]
        if rng is not None:
            values = np.array([sd * factor @ rng.standard_normal(len(factor)) for factor in self._knot_factors])
            noise = sd * self.nugget_root @ rng.standard_normal(rows.seen.size).reshape(rows.seen.shape)
            misfit -= (self.loads * values[:, rows.knots]).sum(axis=0) + noise[rows.seen]
        weighted = zip(self._correlations, self.loads * self._weigh(misfit), strict=True)
        return values + [correlations @ np.bincount(rows.knots, weights) for correlations, weights in weighted]

    def pull_back(self, gamma: Array, covariance: Array) -> tuple[Array, Array, Array]:
        """The log likelihood's derivatives by the loads, the kernels' parameters and the nugget's covariance, given
        the mean and covariance of γ."""
        rows, precision = self.rows, blas.invert_from_factor(self._factor)
        weighted, weights = rows.columns[:-1] @ precision, self._weigh(rows.columns[-1] - gamma @ rows.columns[:-1])
        slope = (np.outer(weights, weights) - precision + weighted.T @ covariance @ weighted) / 2
        by_loads = [2 * (slope * self._between_rows(k)) @ loads for k, loads in enumerate(self.loads)]
        points = self.knots.take(rows.knots, axis=1)
        by_kernels = [
            self.kernel.pull_back(points, points, parameters, slope * loads * loads[:, None])
            for parameters, loads in zip(self.kernels, self.loads, strict=True)
        ]
        by_nugget, (places, outcomes) = np.zeros(self.nugget_root.shape), rows.pairs
        np.add.at(by_nugget, outcomes, slope[places])
        return np.array(by_loads), np.array(by_kernels), by_nugget
