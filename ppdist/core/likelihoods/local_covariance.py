"""The likelihood of each plot's outcomes, when each plot has its own matrix A. Plots are on the last axis."""

import math

import numpy as np

from ppdist.core.jit import Array, jit


@jit
def expand(
    misfit: Array, seen: Array, roots: Array, means: Array, missed: Array, nugget: Array
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """For misfit ~ N(A means, A diag(missed) A' + nugget), of which only the `seen` outcomes count.

    `roots` holds A's lower triangle, row by row. Returns each plot's log likelihood less its constant; its derivatives
    by the means of the outcomes, the roots, the means and missed; and the sum of those by the nugget.
    """
    (size, count), rows = misfit.shape, np.cumsum(np.arange(len(misfit)))
    weights, errors, logs = np.zeros((size, size, count)), misfit * seen, np.zeros(count)
    for j in range(size):
        for k in range(j + 1):
            errors[j] -= seen[j] * roots[rows[j] + k] * means[k]
            entry = weights[j, k]
            entry += nugget[j, k]
            for p in range(k + 1):
                first, second, share = roots[rows[j] + p], roots[rows[k] + p], missed[p]
                for i in range(count):
                    entry[i] += first[i] * second[i] * share[i]
            for i in range(count):
                entry[i] = entry[i] if seen[j, i] and seen[k, i] else 1.0 * (j == k)
                weights[k, j, i] = entry[i]
    determinants = _invert_each(weights)
    slopes, by_roots, by_means = np.zeros((size, count)), np.zeros(roots.shape), np.zeros((size, count))
    by_missed, by_nugget = np.zeros((size, count)), np.zeros((size, size))
    for j in range(size):
        for k in range(size):
            for i in range(count):
                weights[j, k, i] *= seen[j, i]
                slopes[j, i] += weights[j, k, i] * errors[k, i]
        for i in range(count):
            logs[i] -= (slopes[j, i] * errors[j, i] + math.log(determinants[j, i])) / 2
    for j in range(size):
        for k in range(size):  # from here on, the derivatives by the covariance
            for i in range(count):
                weights[j, k, i] = (slopes[j, i] * slopes[k, i] - weights[j, k, i]) / 2
                by_nugget[j, k] += weights[j, k, i]
        for p in range(j + 1):
            own, by_own = roots[rows[j] + p], by_roots[rows[j] + p]
            for k in range(p, size):
                for i in range(count):
                    by_own[i] += weights[j, k, i] * roots[rows[k] + p, i]
            for i in range(count):
                by_missed[p, i] += own[i] * by_own[i]
                by_means[p, i] += own[i] * slopes[j, i]
                by_own[i] = 2 * by_own[i] * missed[p, i] + slopes[j, i] * means[p, i]
    return logs, slopes, by_roots, by_means, by_missed, by_nugget


@jit
def _invert_each(matrices: Array) -> Array:
    """(q, q, n) positive definite ones in place, by Gauss and Jordan. Returns the (q, n) pivots."""
    size, count = matrices.shape[1:]
    pivots, factors = np.empty((size, count)), np.empty(count)
    for p in range(size):
        for i in range(count):
            pivots[p, i], matrices[p, p, i] = matrices[p, p, i], 1.0
        for k in range(size):
            for i in range(count):
                matrices[p, k, i] /= pivots[p, i]
        for j in range(size):
            if j != p:
                for i in range(count):
                    factors[i], matrices[j, p, i] = matrices[j, p, i], 0.0
                for k in range(size):
                    for i in range(count):
                        matrices[j, k, i] -= factors[i] * matrices[p, k, i]
    return pivots
