"""Folds in which a held-out plot is about as far from the fitted ones as the map's pixels are from all plots.

This is k-fold nearest-neighbour distance matching (kNNDM; Linnenbrink et al. 2024). The plots are clustered ever more
coarsely, each clustering is dealt out to the folds, and the one whose distances are closest to the map's is kept.
Places are (n, axes), in the embedding space.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import wasserstein_distance

from ppdist.core.jit import Array

# These are round numbers.
_FOLDS = 5
_CLUSTERINGS = 12
_LEAST_CLUSTERS = 15  # with fewer, the folds would be far from equal, and their score would have no standard error
_LLOYD_STEPS = 3
_ENOUGH_HELD = 1500  # plots, after which further folds of one clustering add little but time
_LEAST_FOLDS = 2
_PATCH = 150  # neighbouring plots that a large sample takes together


@dataclass(frozen=True)
class Dealing:
    """All plots dealt out to folds. Each array has an entry for each plot."""

    clusters: Array  # plots with the same number are held out together
    folds: Array
    gaps: Array  # the distances from the plots to the nearest one of another fold, one fold after another

    def beside(self, distances: Array) -> str:
        """A phrase that compares its distances with the map's."""
        own, of_map = np.median(self.gaps), np.median(distances)
        return f"with a median distance to a fitted plot of {own:.3g} beside the map's {of_map:.3g}"


def matched_dealing(places: Array, distances: Array, folds: int, rng: np.random.Generator) -> tuple[Dealing, Dealing]:
    """The dealing that best matches the map's `distances`, and that of single places. They may be one and the same."""
    singles = np.unique(places, axis=0, return_inverse=True)[1].ravel()
    count = int(singles.max()) + 1
    least = max(_LEAST_CLUSTERS, 2 * folds)
    sizes = np.geomspace(count / 2, least, _CLUSTERINGS) if count > 2 * least and len(distances) else ()
    dealings = []
    for clusters in [singles, *(clustered(places, round(size), rng) for size in sizes)]:
        dealt = _dealt(clusters, folds, rng)
        dealings.append(Dealing(clusters, dealt, _held_out_distances(places, dealt)))
    if not len(distances):
        return dealings[0], dealings[0]
    return min(dealings, key=lambda dealing: wasserstein_distance(dealing.gaps, distances)), dealings[0]


def at_centres(places: Array, clusters: Array) -> Array:
    """Move each plot to the centre of its cluster, so that folds which keep places whole keep clusters whole."""
    return _centres(places, clusters)[clusters]


def _centres(places: Array, clusters: Array) -> Array:
    return np.transpose([np.bincount(clusters, axis) / np.bincount(clusters) for axis in places.T])


@dataclass(frozen=True)
class Folds:
    held: list[Array]  # the rows that each fit goes without
    clusters: Array  # for those rows, one fold after another: plots with the same number are held out together
    description: str

    @classmethod
    def matching(cls, places: Array, distances: Array, rng: np.random.Generator, *, also_near: bool) -> "Folds":
        """`distances` are the map's. With `also_near`, random folds are added to clustered ones."""
        best, at_random = matched_dealing(places, distances, _FOLDS, rng)
        count = int(at_random.clusters.max()) + 1
        held: list[Array] = []
        numbers = []
        for way, dealing in enumerate([best, at_random] if also_near and best is not at_random else [best]):
            rows = [np.flatnonzero(dealing.folds == fold) for fold in range(dealing.folds.max() + 1)]
            rows = rows[: max(int(np.searchsorted(np.cumsum([*map(len, rows)]), _ENOUGH_HELD)) + 1, _LEAST_FOLDS)]
            held += rows
            numbers.append(dealing.clusters[np.concatenate(rows)] + way * count)
        kind = "random folds" if best is at_random else "folds of clusters" + " and random ones" * also_near
        description = f"{len(held)} {kind} of {len(places):,} plots"
        if len(distances):
            description += f", {best.beside(distances)}"
        return cls(held, np.concatenate(numbers), description)


def clustered(places: Array, count: int, rng: np.random.Generator) -> Array:
    """The number of each place's cluster, after a few steps of k-means from random places."""
    centres = places[rng.choice(len(places), count, replace=False)]
    for _ in range(_LLOYD_STEPS):
        _, numbers = np.unique(KDTree(centres).query(places)[1], return_inverse=True)
        centres = _centres(places, numbers)
    return numbers


def scattered_sample(count: int, most: int, rng: np.random.Generator) -> Array:
    """The rows of a simple random sample, which best shows the response and the covariates."""
    return np.sort(rng.permutation(count)[:most])


def patchy_sample(places: Array, most: int, rng: np.random.Generator) -> Array:
    """The rows of random patches of neighbouring plots, which keep the short distances of the whole table."""
    if len(places) <= most:
        return np.arange(len(places))
    patches = clustered(places, len(places) // _PATCH, rng)
    ranks = rng.permutation(patches.max() + 1)[patches]
    return np.sort(np.argsort(ranks, kind="stable")[:most])


def _dealt(clusters: Array, folds: int, rng: np.random.Generator) -> Array:
    """Each plot's fold. Clusters are dealt out in turn from the largest on, so that the folds are of about one size."""
    sizes = np.bincount(clusters)
    order = np.lexsort([rng.random(len(sizes)), -sizes])
    turns = np.argsort(order) % (2 * folds)
    return np.minimum(turns, 2 * folds - 1 - turns)[clusters]


def _held_out_distances(places: Array, folds: Array) -> Array:
    by_fold = [KDTree(places[folds != fold]).query(places[folds == fold])[0] for fold in np.unique(folds)]
    return np.concatenate(by_fold)
