"""The empirical variogram of what the covariates leave unexplained, beside the model's own."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from ppdist.core.jit import Array
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.model.families.family import Family
from ppdist.model.frozen import FrozenModel
from ppdist.model.observed import Observed
from ppdist.prediction.draws import Draws

_MOST_PLOTS = 2000  # which make two million pairs
# Round numbers that suit a picture.
_BINS = 14
_FEWEST_PAIRS = 15  # in a bin that is shown
_CURVE_DRAWS = 100
_CURVE_POINTS = 100


@dataclass(frozen=True)
class Variogram:
    outcome: str
    distances: Array  # the mean distance of the pairs in each bin
    semivariances: Array
    fitted: tuple[Array, Array] | None  # distances, and the parent process's (draws, distances) semivariances there


def variograms(fit: StoredFit) -> list[Variogram]:
    """The variogram of each outcome's least-squares residuals, out to half the greatest distance.

    A family with a link is taken on a roughly linear scale, and has no fitted curve.
    """
    if fit.inner:
        return [
            replace(each, outcome=f"{each.outcome}, {name}")
            for name, part in fit.inner.items()
            for each in variograms(part)
        ]
    model = fit.model
    places = fit.columns.places(model)
    draws = fit.draws.thin(_CURVE_DRAWS)
    results = []
    for j, outcome in enumerate(fit.columns.outcomes(model)):
        distances, semivariances, reach = _empirical(
            places[:, outcome.seen].T, _residuals(model.family.of_outcome(j), outcome)
        )
        fitted = _fitted(model, draws, j, reach) if _has_one_curve(model) else None
        results.append(Variogram(model.loading.outcomes[j], distances, semivariances, fitted))
    return results


def _residuals(family: Family, outcome: Observed) -> Array:
    return outcome.roughly_unexplained(family.roughly_linear(outcome))


def _empirical(places: Array, residuals: Array) -> tuple[Array, Array, float]:
    """The bins' mean distances and semivariances, and the end of the last bin. Bins are narrower at short distances."""
    rows = np.random.default_rng(0).permutation(len(places))[:_MOST_PLOTS]
    if len(places) > _MOST_PLOTS:  # half at random and half their neighbours, for the short distances
        rows = np.unique(KDTree(places).query(places[rows[: _MOST_PLOTS // 2]], k=2)[1])
    distances = pdist(places[rows])
    half_squares = pdist(residuals[rows, None], "sqeuclidean") / 2
    edges = distances.max() / 2 * np.linspace(0, 1, _BINS + 1)[1:] ** 2
    bins = np.digitize(distances, edges)
    counts = np.bincount(bins, minlength=_BINS + 1)[:_BINS]
    shown = np.flatnonzero(counts >= _FEWEST_PAIRS)

    def means(values: Array) -> Array:
        return np.bincount(bins, values, _BINS + 1)[shown] / counts[shown]

    return means(distances), means(half_squares), edges[-1]


def _has_one_curve(model: FrozenModel) -> bool:
    """Whether the model's variogram of the response is a function of distance alone."""
    is_isotropic = model.variation.has_spatial_variogram and not model.kernel.anisotropic
    return model.family.is_conjugate and is_isotropic and not model.loading.varying


def _fitted(model: FrozenModel, draws: Draws, outcome: int, reach: float) -> tuple[Array, Array]:
    """Distances up to `reach`, and the (draws, distances) semivariances of the nugget and the parent processes."""
    points = np.zeros((2, _CURVE_POINTS))
    points[0] = reach * np.linspace(0.01, 1, _CURVE_POINTS) ** 2
    origin = np.zeros((2, 1))
    nugget = np.square(draws.nugget[:, outcome]).sum(axis=1)
    curves = np.repeat(nugget[:, None], _CURVE_POINTS, axis=1)
    correlations = np.empty((1, _CURVE_POINTS))
    for k, process in enumerate(draws.processes):
        for d, variance in enumerate(draws.roots[:, outcome, k] ** 2):
            model.kernel.from_knots(origin, process.kernel[d])(points, correlations)
            curves[d] += variance * (1 - correlations[0])
    return points[0], curves
