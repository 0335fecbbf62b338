"""Regions, in each of which the process has its own range and direction."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ppdist.core.jit import Array
from ppdist.errors import InputError, listing
from ppdist.model.formula.levels import levels_of, positions_of
from ppdist.model.formula.spelling import warn_of_lookalikes
from ppdist.model.kernels.spatial import Kernel

REGION_LIMIT = 12  # a round number; each region adds three parameters to every layer


def with_regions(kernel: Kernel, labels: Array, sites: Array) -> tuple[Kernel, Array]:
    """The kernel with its regions filled in from the plots' labels, and the sites with a row of region numbers."""
    warn_of_lookalikes(labels, str(kernel.region_column), "regions", lambda rows: "The plots")
    regions = levels_of(labels)
    if not 2 <= len(regions) <= REGION_LIMIT:
        raise InputError(
            f"{kernel.region_column!r} must name 2 to {REGION_LIMIT} regions, but has {len(regions):,}: "
            f"{listing(regions, most=5)}. Merge some; for a single one, use `anisotropic=True`."
        )
    tagged = np.vstack([sites, positions_of(labels, regions)])
    if np.unique(tagged, axis=1).shape[1] > np.unique(sites, axis=1).shape[1]:
        raise InputError(
            f"Plots at one place have different values of {kernel.region_column!r}. A place has one region."
        )
    return replace(kernel, regions=tuple(regions)), tagged


def knot_regions(kernel: Kernel, tagged_sites: Array, knots: Array) -> tuple[int, ...]:
    """The number of each knot's region, which is that of the nearest plot. It is empty without regions."""
    if not kernel.regions:
        return ()
    _, nearest = KDTree(tagged_sites[:-1].T).query(knots.T)
    return tuple(tagged_sites[-1, nearest].astype(int).tolist())
