"""The dissimilarity index and the area of applicability (Meyer and Pebesma 2021).

The covariates are standardised, and multiplied by their importance. A site's *dissimilarity* is its distance there to
the nearest plot, over the mean distance between plots. The model *applies* where that is no larger than is usual for a
plot in cross-validation, since only there do its validated scores hold.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ppdist import defaults
from ppdist.core.jit import Array
from ppdist.core.linalg.nearest import Leaves
from ppdist.errors import InputError
from ppdist.model.formula.expression import Column
from ppdist.model.terms.standardised import Standardised
from ppdist.prediction.at_plots.fitted import at_plots_quietly
from ppdist.prediction.at_plots.part import Part
from ppdist.prediction.effects.importance import complete_plots, covariates_of, importances

# These are round numbers.
_MOST_PLOTS = 20_000  # of a larger fit, a random sample stands for all, which bounds the time of a pixel
_MOST_HELD = 1000  # of each fold, whose distances set the threshold
_PAIRS = 20_000  # of plots, whose mean distance is the unit
_ROUNDING = 1e-5  # of the index, by which a raster's float32 may differ from the same value at a plot


@dataclass(frozen=True, eq=False)
class Applicability:
    importance: dict[str, float]  # of each covariate, over all outcomes
    threshold: float
    covariates: Standardised
    factors: Array  # from its columns to the axes along which the mean distance between plots is 1
    plots: Leaves

    @classmethod
    def of(cls, parts: Sequence[Part], clusters: Array) -> "Applicability":
        """`clusters` numbers the plots that are held out together."""
        rng = np.random.default_rng(0)
        names = covariates_of(parts)
        with at_plots_quietly():
            rows = rng.permutation(complete_plots(parts))[:_MOST_PLOTS]
            if len(np.unique(clusters[rows])) < 2:
                raise InputError("`applicability=True` needs plots with all covariates in two clusters or more.")
            weights = np.sqrt(np.square(importances(parts, np.sort(rows)).mean(axis=2)).mean(axis=0))
        levels = {name: own for part in parts for design in part.model.designs for name, own in design.levels.items()}
        data = parts[0].data(rows)
        covariates = Standardised.learn({name: Column(name) for name in names}, levels, data)
        factors = weights[covariates.owners]
        points = factors[:, None] * covariates.at(data, len(rows))

        first, steps = rng.integers(len(rows), size=_PAIRS), rng.integers(1, len(rows), size=_PAIRS)
        unit = np.linalg.norm(points[:, first] - points[:, (first + steps) % len(rows)], axis=0).mean() or 1.0
        points /= unit
        threshold = _usual_distance(points, clusters[rows], rng) + _ROUNDING
        return cls(
            dict(zip(names, weights.tolist(), strict=True)), threshold, covariates, factors / unit, Leaves.of(points)
        )

    def at(self, data: Mapping[str, Array], count: int) -> Array:
        """The (sites, 2) dissimilarities, and 1 for a site beyond the threshold or else 0."""
        points = self.covariates.at(data, count)
        with np.errstate(over="ignore", invalid="ignore"):
            points *= self.factors[:, None]
            index = np.minimum(self.plots.distances(points), np.finfo(np.float32).max)
        return np.column_stack([index, index > self.threshold])


def _usual_distance(points: Array, clusters: Array, rng: np.random.Generator) -> float:
    """The upper whisker of the distances from held-out plots to the rest: Tukey's fence, or else the largest.

    Plots with the same covariates count once. Their distances of 0 would make every value between theirs unusual.
    """
    distinct = np.sort(np.unique(points, axis=1, return_index=True)[1])
    points, numbers = points[:, distinct], np.unique(clusters[distinct], return_inverse=True)[1]
    if not numbers.any():
        return 0.0
    folds = rng.permutation(numbers.max() + 1)[numbers] % defaults.FOLDS
    by_fold = [
        Leaves.of(points[:, folds != fold]).distances(points[:, folds == fold][:, :_MOST_HELD])
        for fold in np.unique(folds)
    ]
    low, high, largest = np.quantile(np.concatenate(by_fold), [0.25, 0.75, 1])
    return float(min(high + 1.5 * (high - low), largest))
