"""How far apart two times count when neighbours are sought in space and time, chosen from the plots.

A forest changes slowly, so a plot's best neighbours are those nearest to it in any year. With the weather, they are
those of the same day. The choice affects only which plots are conditioned on, and never their covariance.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from ppdist.core.jit import Array
from ppdist.model.families.family import Family
from ppdist.model.observed import Observed

# These are round numbers.
_SAMPLED_PLOTS = 2000
_AVERAGED = 6  # neighbours
_SEARCHED = 60  # among which those at other places are found
_CANDIDATES = 7
_LONGEST_GAP = 1.0  # in spacings of the plots at one time. Beyond it, a plot's other visits are no longer neighbours.


def time_scale(family: Family, sites: Array, outcomes: Sequence[Observed]) -> float:
    """The distance that one unit of time counts as, for (axes + 1, n) sites whose last row is their time.

    It is the candidate under which the mean of a plot's nearest neighbours at other places best predicts its
    least-squares residual. At the first candidate time hardly counts, and at the last each time stands almost alone.
    """
    places, place_numbers = np.unique(sites[:-1], axis=1, return_inverse=True)
    times = np.unique(sites[-1])
    spacing = np.median(KDTree(places.T).query(places.T, k=2)[0][:, 1]) * 2
    places_at_a_time = min(sites.shape[1] / len(times), places.shape[1])
    widest = _LONGEST_GAP * spacing * (places.shape[1] / places_at_a_time) ** 0.5 / np.median(np.diff(times))
    candidates = np.geomspace(min(spacing / np.ptp(times), widest), widest, _CANDIDATES)
    errors = np.zeros(_CANDIDATES)
    for j, outcome in enumerate(outcomes):
        residuals = outcome.roughly_unexplained(family.of_outcome(j).roughly_linear(outcome))
        own = sites[:, outcome.seen], place_numbers.ravel()[outcome.seen], residuals
        errors += np.log([_error(*own, scale) + 1e-300 for scale in candidates])
    return float(f"{candidates[errors.argmin()]:.3g}")  # rounded, so that every machine finds the same neighbours


def _error(sites: Array, place_numbers: Array, residuals: Array, scale: float) -> float:
    """The mean squared error at some plots, which are the same in any order of the rows."""
    order = np.lexsort([residuals, *sites])
    points = np.vstack([sites[:-1], scale * sites[-1]]).T[order]
    place_numbers = place_numbers[order]
    residuals = residuals[order]
    sample = np.random.default_rng(0).permutation(len(points))[:_SAMPLED_PLOTS]
    nearest = KDTree(points).query(points[sample], k=np.arange(min(_SEARCHED, len(points))) + 1)[1]
    is_elsewhere = place_numbers[nearest] != place_numbers[sample, None]
    counts = is_elsewhere & (np.cumsum(is_elsewhere, axis=1) <= _AVERAGED)
    means = (residuals[nearest] * counts).sum(axis=1) / np.maximum(counts.sum(axis=1), 1)
    return float(np.square(residuals[sample] - means).mean())
