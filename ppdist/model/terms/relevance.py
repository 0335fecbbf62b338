"""A Matérn kernel over covariates, and the estimate of each one's *relevance*, which is one over its length scale.

The estimate is that of automatic relevance determination (Rasmussen and Williams 2006, 5.1). It maximises the marginal
likelihood of a Gaussian predictive process in the covariates' space, beside the formula's other terms, under a prior
that holds the relevances together where the plots are few. The spatial process is not part of it.

Covariates are (columns, rows), and in the units of `Standardised`.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.sparse import csr_array

from ppdist.core.functions.correlation import matern32_from_products
from ppdist.core.jit import Array
from ppdist.core.linalg import blas

JITTER = 1e-6  # on the diagonal of the knots' correlations, which long length scales would leave singular
# A log relevance is the sum of a normal part that all share and one of its own. Where both are at their centre, two
# typical plots have a correlation of about 0.6.
_SHARED_SD = 1.0
_OWN_SD = 0.75
_RATIO_SD = 3.0  # of the normal prior on each log ratio of a variance to the noise, which only keeps it finite
# These round numbers bound the time that an estimate takes.
_MOST_ROWS = 4000
_EVALUATIONS = (25, 15)  # of each round. The knots are placed anew before each, by the relevances so far.
_LLOYD_STEPS = 6


def distances(first: Array, second: Array) -> Array:
    """The (first, second) Euclidean distances between two sets of (columns, points)."""
    squares = -2 * first.T @ second
    squares += np.einsum("ci,ci->i", first, first)[:, None]
    squares += np.einsum("ci,ci->i", second, second)
    return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)


def correlations(knots: Array, points: Array) -> Array:
    """The Matérn correlation of smoothness 3/2, as (knots, points). Both are already multiplied by the relevances."""
    values = knots.T @ points
    matern32_from_products(values, np.einsum("ci,ci->i", knots, knots), np.einsum("ci,ci->i", points, points))
    return values


def whitening(knots: Array) -> Array:
    """The inverse of the Cholesky factor of the knots' correlations."""
    return blas.invert_lower(np.linalg.cholesky(correlations(knots, knots) + JITTER * np.eye(knots.shape[1])))


def sample_rows(covariates: Array) -> Array:
    """The numbers of the rows that an estimate uses. The same plots are picked in any order of the table."""
    order = np.lexsort(covariates[:3][::-1])
    return order[np.random.default_rng(0).permutation(len(order))[:_MOST_ROWS]]


def place_knots(covariates: Array, relevances: Array, count: int) -> Array:
    """The centres of k-means clusters under these relevances of the columns. With few distinct rows, they are those."""
    _, firsts = np.unique(np.round(covariates, 9), axis=1, return_index=True)
    knots = covariates[:, np.sort(firsts)[:count]]
    rows = np.arange(covariates.shape[1])
    scaled = relevances[:, None] * covariates
    for _ in range(_LLOYD_STEPS if len(firsts) > count else 0):
        nearest = distances(scaled, relevances[:, None] * knots).argmin(axis=1)
        sums = csr_array((np.ones(len(rows)), (nearest, rows)), shape=(count, len(rows))) @ covariates.T
        sizes = np.bincount(nearest, minlength=count)
        knots = np.where(sizes > 0, sums.T / sizes.clip(1), knots)
    return knots


def typical_relevance(factors: int) -> float:
    return factors**-0.5


@dataclass(frozen=True)
class RelevanceProblem:
    """A position is each factor's log relevance, then the log variances of the kernel and the others over the noise."""

    covariates: Array
    owners: Array  # (columns,): the number of each one's factor
    others: Array  # (any, rows): the other terms' columns, with a total mean square of about 1 and a mean of 0
    responses: Array  # (any, rows), with a mean of 0

    @property
    def start(self) -> Array:
        factors = int(self.owners.max()) + 1
        return np.append(np.full(factors, math.log(typical_relevance(factors))), [0.0, 0.0])

    def deviance(self, position: Array, knots: Array) -> tuple[float, Array]:
        """Minus the log posterior density, with the noise profiled out, and its gradient."""
        count = knots.shape[1]
        relevances = np.exp(position[self.owners])[:, None]
        kernel_sd, others_sd = np.exp(position[-2:] / 2)
        points, at_knots = relevances * self.covariates, relevances * knots
        across, among = distances(at_knots, points), distances(at_knots, at_knots)
        decays = np.exp(-across)
        whitener = whitening(at_knots)
        basis = kernel_sd * whitener @ ((1 + across) * decays)
        basis -= basis.mean(axis=1, keepdims=True)  # which integrates the intercept out
        columns = np.vstack([basis, others_sd * self.others])

        root = np.linalg.cholesky(np.eye(len(columns)) + columns @ columns.T)
        inverse = blas.invert_from_factor(root)
        coefficients = inverse @ (columns @ self.responses.T)
        residuals = self.responses - coefficients.T @ columns
        squares = float(np.vdot(residuals, self.responses))
        components, rows = residuals.shape
        freedom = components * (rows - 1)
        log_likelihood = -components * np.log(root.diagonal()).sum() - freedom / 2 * math.log(squares)

        by_columns = freedom / squares * coefficients @ residuals - components * inverse @ columns
        by_variances = np.einsum("un,un->u", by_columns, columns) / 2
        by_across = kernel_sd * whitener.T @ by_columns[:count]
        by_among = -whitener.T @ (basis @ by_columns[:count].T) @ whitener / 2
        by_relevances = _by_log_relevances(by_across * decays, at_knots, points)
        by_relevances += _by_log_relevances(by_among * np.exp(-among), at_knots, at_knots)
        gradient = [*np.bincount(self.owners, by_relevances), by_variances[:count].sum(), by_variances[count:].sum()]

        prior = np.diag(np.append(np.full(len(position) - 2, _OWN_SD), [_RATIO_SD, _RATIO_SD]) ** 2)
        prior[:-2, :-2] += _SHARED_SD**2
        pulls = np.linalg.solve(prior, position - self.start)
        return float(pulls @ (position - self.start) / 2 - log_likelihood), pulls - gradient

    def solve(self, knot_count: int) -> tuple[Array, Array]:
        """Return each factor's relevance, and the (columns, knots) knots."""
        position = self.start
        bounds = [(centre - 8, centre + 8) for centre in position]
        for evaluations in _EVALUATIONS:
            knots = place_knots(self.covariates, np.exp(position[self.owners]), knot_count)
            options = {"maxfun": evaluations, "ftol": 1e-7, "gtol": 0.05}
            found = minimize(self.deviance, position, (knots,), "L-BFGS-B", jac=True, bounds=bounds, options=options)
            position = found.x
        return np.exp(position[:-2]), place_knots(self.covariates, np.exp(position[self.owners]), knot_count)


def _by_log_relevances(weights: Array, first: Array, second: Array) -> Array:
    """For each column, minus the sum of the (first, second) `weights` times the pairs' squared differences in it."""
    crossed = np.einsum("ci,ci->c", first, second @ weights.T)
    return np.asarray(2 * crossed - first**2 @ weights.sum(axis=1) - second**2 @ weights.sum(axis=0))
