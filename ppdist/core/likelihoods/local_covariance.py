"""The Gaussian likelihood of q outcomes at each plot, when each plot has its own lower triangular mixing matrix A.

Plots are on the last axis of every array, and the innermost loops run across them, which vectorises the small matrices.
"""

import math

import numpy as np

from ppdist.core.jit import Array, jit


@jit
def expand(
    misfit: Array, seen: Array, roots: Array, means: Array, missed: Array, nugget: Array
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """Return each plot's log likelihood and its gradients, for misfit ~ N(A means, A diag(missed) A' + nugget).

    Args:
        misfit: (q, plots). The outcomes less their regression means.
        seen: (q, plots). True where an outcome was observed. The others are left out of the likelihood.
        roots: (q (q + 1) / 2, plots). The lower triangle of A, row by row.
        means: (q, plots). Each process's projection on its knots.
        missed: (q, plots). The variance of each process that its knots miss.
        nugget: (q, q). The covariance of the independent errors.

    Returns:
        The (plots,) log likelihoods, without their terms in log 2π. Then their gradients by the outcomes' means, by
        `roots`, by `means` and by `missed`, each with a column for each plot. Last, their sum's gradient by `nugget`.
    """
    size, plots = misfit.shape
    row_starts = np.cumsum(np.arange(size))  # of A's rows in `roots`
    errors, matrices = _errors_and_covariances(misfit, seen, roots, row_starts, means, missed, nugget)
    pivots = _invert_each(matrices)

    # `matrices` holds the precisions C⁻¹. The gradient by the outcomes' means is g = C⁻¹ errors.
    log_likelihoods = np.zeros(plots)
    slopes = np.zeros((size, plots))
    for j in range(size):
        for k in range(size):
            for i in range(plots):
                matrices[j, k, i] *= seen[j, i]
                slopes[j, i] += matrices[j, k, i] * errors[k, i]
        for i in range(plots):
            log_likelihoods[i] -= (slopes[j, i] * errors[j, i] + math.log(pivots[j, i])) / 2

    # Row by row, `matrices` becomes the gradient by the covariance, G = (g g' - C⁻¹) / 2. The chain rule then gives
    # 2 G A diag(missed) + g means' by A, A' g by the means, and the diagonal of A' G A by the missed variances.
    by_roots = np.zeros(roots.shape)
    by_means = np.zeros((size, plots))
    by_missed = np.zeros((size, plots))
    by_nugget = np.zeros((size, size))
    for j in range(size):
        for k in range(size):
            for i in range(plots):
                matrices[j, k, i] = (slopes[j, i] * slopes[k, i] - matrices[j, k, i]) / 2
                by_nugget[j, k] += matrices[j, k, i]
        for p in range(j + 1):
            entry = roots[row_starts[j] + p]
            by_entry = by_roots[row_starts[j] + p]
            for k in range(p, size):
                for i in range(plots):
                    by_entry[i] += matrices[j, k, i] * roots[row_starts[k] + p, i]
            for i in range(plots):
                by_missed[p, i] += entry[i] * by_entry[i]
                by_means[p, i] += entry[i] * slopes[j, i]
                by_entry[i] = 2 * by_entry[i] * missed[p, i] + slopes[j, i] * means[p, i]
    return log_likelihoods, slopes, by_roots, by_means, by_missed, by_nugget


@jit
def _errors_and_covariances(
    misfit: Array, seen: Array, roots: Array, row_starts: Array, means: Array, missed: Array, nugget: Array
) -> tuple[Array, Array]:
    """Return the (q, plots) errors, misfit - A means, and their (q, q, plots) covariances.

    An outcome that was not observed gets an error of 0, and a row and a column of the identity.
    """
    size, plots = misfit.shape
    covariances = np.zeros((size, size, plots))
    errors = misfit * seen
    for j in range(size):
        for k in range(j + 1):
            errors[j] -= seen[j] * roots[row_starts[j] + k] * means[k]
            entry = covariances[j, k]
            entry += nugget[j, k]
            for p in range(k + 1):
                first = roots[row_starts[j] + p]
                second = roots[row_starts[k] + p]
                variance = missed[p]
                for i in range(plots):
                    entry[i] += first[i] * second[i] * variance[i]
            identity = 1.0 if j == k else 0.0
            for i in range(plots):
                entry[i] = entry[i] if seen[j, i] and seen[k, i] else identity
                covariances[k, j, i] = entry[i]
    return errors, covariances


@jit
def _invert_each(matrices: Array) -> Array:
    """Invert (q, q, plots) positive definite matrices in place, by Gauss-Jordan elimination.

    Returns the (q, plots) pivots, whose product is each matrix's determinant.
    """
    size, plots = matrices.shape[1:]
    pivots = np.empty((size, plots))
    multipliers = np.empty(plots)
    for p in range(size):
        for i in range(plots):
            pivots[p, i] = matrices[p, p, i]
            matrices[p, p, i] = 1.0
        for k in range(size):
            for i in range(plots):
                matrices[p, k, i] /= pivots[p, i]
        for j in range(size):
            if j != p:
                for i in range(plots):
                    multipliers[i] = matrices[j, p, i]
                    matrices[j, p, i] = 0.0
                for k in range(size):
                    for i in range(plots):
                        matrices[j, k, i] -= multipliers[i] * matrices[p, k, i]
    return pivots
