"""The sequential search for knots of Finley, Sang, Banerjee and Gelfand (2009), 4.2.

Each knot is the candidate that most lowers the variance that the knots miss, averaged over the plots. With E the
residual covariance between candidates and plots, and d the candidates' own residual variance, a candidate c would take
Σ_i E(c, i)² / d(c) away. A new knot changes E by a term of rank one, so those sums are updated with one product of the
original correlations and a vector, and E itself is never formed.
"""

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.kernels.spatial import Kernel

_LEAST_VARIANCE = 1e-6  # a candidate with less residual variance is as good as a knot already
_TIE = 1e-9  # gains within this share of the best count as equal, so that rounding does not choose between them


def search(kernel: Kernel, parameters: Array, candidates: Array, sites: Array, most: int, tolerance: float) -> Array:
    """The numbers of up to `most` candidates, in the order of their choice.

    The search ends early when the best would add less than `tolerance`, as a share of the process's variance.
    """
    candidate_count = candidates.shape[1]
    site_count = sites.shape[1]
    fill = kernel.from_knots(candidates, parameters)
    correlations = np.empty((candidate_count, site_count))
    fill(sites, correlations)
    sums_of_squares = np.einsum("ci,ci->c", correlations, correlations)  # Σ_i E(c, i)²
    variances = np.ones(candidate_count)  # d
    # Each knot's whitened basis function, at the candidates and at the sites.
    at_candidates = np.empty((most, candidate_count))
    at_sites = np.empty((most, site_count))
    with_new_knot = np.empty((candidate_count, 1))
    chosen = []
    for k in range(most):
        gains = sums_of_squares / np.maximum(variances, _LEAST_VARIANCE) / site_count
        gains = np.where(variances > _LEAST_VARIANCE, gains, -np.inf)
        best = int(np.argmax(gains >= gains.max() - _TIE * abs(gains.max())))
        if gains[best] == -np.inf or (k > 0 and gains[best] < tolerance):
            break
        chosen.append(best)
        # E loses the outer product of a and b, the new knot's basis function at the candidates and at the sites.
        fill(candidates[:, [best]], with_new_knot)
        earlier = at_candidates[:k, best]
        scale = variances[best] ** -0.5
        a = scale * (with_new_knot[:, 0] - earlier @ at_candidates[:k])
        b = scale * (correlations[best] - earlier @ at_sites[:k])
        residual_times_b = correlations @ b - at_sites[:k] @ b @ at_candidates[:k]
        sums_of_squares += a * (a * (b @ b) - 2 * residual_times_b)
        variances -= a * a
        at_candidates[k] = a
        at_sites[k] = b
    return np.array(chosen)
