"""The sequential search of Finley et al. (2009), 4.2: each knot is the candidate that most lowers the variance that the
knots miss, averaged over the plots.

With E the covariance between candidates and plots that is left, and d the candidates' own variance that is left, a
candidate c would take Σ_i E(c, i)² / d(c) away. A new knot changes E by a term of rank one, so those sums are updated
with one product of the original correlations and a vector, and E itself is never formed.
"""

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.kernels.spatial import Kernel

_LEAST_VARIANCE = 1e-6  # a candidate with less left is as good as a knot already


def search(kernel: Kernel, parameters: Array, candidates: Array, sites: Array, most: int, tolerance: float) -> Array:
    """The numbers of up to `most` candidates, in order. It ends when the best would add less than `tolerance`."""
    fill, size, plots = kernel.from_knots(candidates, parameters), candidates.shape[1], sites.shape[1]
    fill(sites, correlations := np.empty((size, plots)))
    sums, left, chosen = np.einsum("ci,ci->c", correlations, correlations), np.ones(size), list[int]()
    at_candidates, at_sites = np.empty((most, size)), np.empty((most, plots))  # each knot's whitened basis function
    for k in range(most):
        gains = np.where(left > _LEAST_VARIANCE, sums / np.maximum(left, _LEAST_VARIANCE) / plots, -np.inf)
        best = int(np.argmax(gains >= gains.max() - 1e-9 * abs(gains.max())))  # rounding may not break a tie
        if gains[best] == -np.inf or (k and gains[best] < tolerance):
            break
        chosen.append(best)
        fill(candidates[:, [best]], own := np.empty((size, 1)))
        earlier, scale = at_candidates[:k, best], left[best] ** -0.5
        a = at_candidates[k] = scale * (own[:, 0] - earlier @ at_candidates[:k])
        b = at_sites[k] = scale * (correlations[best] - earlier @ at_sites[:k])
        sums += a * (a * (b @ b) - 2 * (correlations @ b - at_sites[:k] @ b @ at_candidates[:k]))
        left -= a * a
    return np.array(chosen)
