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
class Folds:
    held: list[Array]  # the rows that each fit goes without
    clusters: Array  # for those rows, one fold after another: plots with the same number are held out together
    description: str

    @classmethod
    def matching(cls, places: Array, distances: Array, rng: np.random.Generator, *, also_near: bool) -> "Folds":
        """`distances` are the map's. With `also_near`, random folds are added to clustered ones."""
        _, singles = np.unique(places, axis=0, return_inverse=True)
        singles = singles.ravel()
        count = int(singles.max()) + 1
        sizes = np.geomspace(count / 2, _LEAST_CLUSTERS, _CLUSTERINGS) if count > 2 * _LEAST_CLUSTERS else ()
        clusterings = [singles, *(clustered(places, round(size), rng) for size in sizes if len(distances))]
        dealings = [_dealt(clusters, rng) for clusters in clusterings]
        gaps = [_held_out_distances(places, folds) for folds in dealings]
        best = int(np.argmin([wasserstein_distance(own, distances) for own in gaps])) if len(distances) else 0

        held: list[Array] = []
        numbers = []
        for way, k in enumerate([best, 0] if best and also_near else [best]):
            rows = [np.flatnonzero(dealings[k] == fold) for fold in range(dealings[k].max() + 1)]
            rows = rows[: max(int(np.searchsorted(np.cumsum([*map(len, rows)]), _ENOUGH_HELD)) + 1, _LEAST_FOLDS)]
            held += rows
            numbers.append(clusterings[k][np.concatenate(rows)] + way * count)
        kind = "random folds" if not best else "folds of clusters" + " and random ones" * also_near
        description = f"{len(held)} {kind} of {len(places):,} plots"
        if len(distances):
            medians = f"{np.median(gaps[best]):.3g}", f"{np.median(distances):.3g}"
            description += ", with a median distance to a fitted plot of {} beside the map's {}".format(*medians)
        return cls(held, np.concatenate(numbers), description)


def clustered(places: Array, count: int, rng: np.random.Generator) -> Array:
    """The number of each place's cluster, after a few steps of k-means from random places."""
    centres = places[rng.choice(len(places), count, replace=False)]
    for _ in range(_LLOYD_STEPS):
        _, numbers = np.unique(KDTree(centres).query(places)[1], return_inverse=True)
        centres = np.transpose([np.bincount(numbers, axis) / np.bincount(numbers) for axis in places.T])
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


def _dealt(clusters: Array, rng: np.random.Generator) -> Array:
    """Each plot's fold. Clusters are dealt out in turn from the largest on, so that the folds are of about one size."""
    sizes = np.bincount(clusters)
    order = np.lexsort([rng.random(len(sizes)), -sizes])
    turns = np.argsort(order) % (2 * _FOLDS)
    return np.minimum(turns, 2 * _FOLDS - 1 - turns)[clusters]


def _held_out_distances(places: Array, folds: Array) -> Array:
    by_fold = [KDTree(places[folds != fold]).query(places[folds == fold])[0] for fold in np.unique(folds)]
    return np.concatenate(by_fold)
