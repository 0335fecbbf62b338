"""Which plots a cross-validation holds out together."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppdist import defaults
from ppdist.assess.own_table import OwnTable
from ppdist.core.jit import Array
from ppdist.errors import InputError, warn, whole_number
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.jobs.choosing.folds import at_centres, matched_dealing
from ppdist.jobs.choosing.map_area import map_distances
from ppdist.jobs.scoring.folds import block_size, dealt, groups_of, require_groups

MATCHED = "map"  # the value of `block` that matches the folds to the map's distances
_MOST_FOLDS = 100  # a round number. Each fold is a whole fit, and `compare` estimates leave-one-out without any.


@dataclass(frozen=True)
class FoldDesign:
    """Each array has an entry for each of the fit's plots."""

    folds: Array  # numbers from zero upwards
    labels: Array  # what a table calls each one's fold
    groups: Array  # numbers that are the same for plots whose errors may be alike, by which standard errors go
    description: str

    @classmethod
    def chosen(
        cls, fit: StoredFit, table: OwnTable, folds: Any, block: Any, cluster: str | None, rasters: Any, seed: int
    ) -> "FoldDesign":
        """Check the arguments of `validate`."""
        clusters = fit.held_out_together if cluster is None else pd.factorize(table.labels(cluster, "cluster"))[0]
        cluster = cluster or fit.sampling.cluster
        if isinstance(folds, str):
            if block is not None:
                raise InputError("With a column of `folds=`, the folds are settled. Leave `block=` out.")
            return cls._of_column(table.labels(folds, "folds"), folds, clusters, cluster)

        model = fit.model
        count = whole_number("folds", defaults.FOLDS if folds is None else folds, 2, _MOST_FOLDS)
        places = fit.columns.places(model)
        if cluster is not None:
            places = at_centres(places.T, clusters).T
        size = None if block == MATCHED else block_size(model, count, block)
        groups = groups_of(model, places, size)
        require_groups(groups, count, "blocks" if size else "clusters" if cluster else "places")
        if block == MATCHED:
            rng = np.random.default_rng(seed)
            distances, _ = map_distances(model.space, fit.columns.coordinates(model), rasters, rng)
            if not len(distances):
                raise InputError("The plots lie on a line, so `block='map'` needs `rasters=` to know the map's area.")
            dealing, _ = matched_dealing(places.T, distances, count, rng)
            numbers, groups = dealing.folds, dealing.clusters
            kind = f"matched to the map, {dealing.beside(distances)}"
        else:
            numbers = dealt(groups, count, seed)
            kind = "at random" if size is None else f"of blocks {size:g} wide"
        whole = f", with each cluster of {cluster!r} kept whole" if cluster else ""
        return cls(numbers, numbers + 1, groups, f"{count} folds {kind}{whole}")

    @classmethod
    def _of_column(cls, labels: Array, name: str, clusters: Array, cluster: str | None) -> "FoldDesign":
        numbers, distinct = pd.factorize(labels)
        if not 2 <= len(distinct) <= _MOST_FOLDS:
            raise InputError(
                f"{name!r} has {len(distinct):,} different values at the plots, but there must be 2 to {_MOST_FOLDS} "
                f"folds. To deal its groups out to a few folds, use `cluster={name!r}`."
            )
        split = int(np.sum(pd.Series(numbers).groupby(clusters).nunique() > 1))
        if split and cluster is not None:
            warn(
                f"{name!r} divides {split:,} clusters of {cluster!r} among its folds, so these scores flatter the fit."
            )
        return cls(numbers, labels, clusters, f"the {len(distinct)} folds of the column {name!r}")
