"""The variogram of what the covariates leave."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from ppdist.core.jit import Array
from ppdist.io.stores.posterior_store import StoredFit

_PLOTS, _BINS, _FEWEST_PAIRS = 2000, 14, 15


@dataclass(frozen=True)
class Variogram:
    outcome: str
    distances: Array
    semivariances: Array
    fitted: tuple[Array, Array] | None  # distances, and the parent process's (draws, distances) semivariances


def variograms(fit: StoredFit) -> list[Variogram]:
    """Of least-squares residuals. A family with a link is taken on a roughly linear scale, and has no fitted curve."""
    model, found = fit.model, []
    points, draws = fit.columns.places(model), fit.draws.thin(100)
    for j, own in enumerate(fit.columns.outcomes(model)):
        values, places = model.family.roughly_linear(own), points[:, own.seen].T
        residuals = values - own.design @ np.linalg.lstsq(own.design, values)[0] if own.design.size else values
        rows = np.random.default_rng(0).permutation(len(places))[:_PLOTS]
        if len(places) > _PLOTS:  # half at random and half their neighbours, for the short distances
            rows = np.unique(KDTree(places).query(places[rows[: _PLOTS // 2]], k=2)[1])
        gaps, halves = pdist(places[rows]), pdist(residuals[rows, None], "sqeuclidean") / 2
        bins = np.digitize(gaps, edges := gaps.max() / 2 * np.linspace(0, 1, _BINS + 1)[1:] ** 2)
        counts, distances, sums = (np.bincount(bins, each, _BINS + 1)[:_BINS] for each in (None, gaps, halves))
        enough, fitted = counts >= _FEWEST_PAIRS, None
        if model.family.is_conjugate and not (
            model.kernel.anisotropic or model.loading.varying or model.clock or draws.entries
        ):
            line = np.zeros((2, 100))
            line[0] = edges[-1] * np.linspace(0.01, 1, 100) ** 2
            curves, correlations = np.square(draws.nugget[:, j]).sum(axis=1)[:, None] + 0 * line[0], np.empty((1, 100))
            for k, process in enumerate(draws.processes):
                for d, variance in enumerate(draws.roots[:, j, k] ** 2):
                    model.kernel.from_knots(np.zeros((2, 1)), process.kernel[d])(line, correlations)
                    curves[d] += variance * (1 - correlations[0])
            fitted = line[0], curves
        found.append(
            Variogram(
                model.loading.outcomes[j], distances[enough] / counts[enough], sums[enough] / counts[enough], fitted
            )
        )
    return found
