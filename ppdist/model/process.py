"""Treatments of the spatial process: of its projection on the knots, and of the *residual* that the knots miss."""

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ppdist.core.jit import Array
from ppdist.errors import InputError, require_choice, whole_number
from ppdist.model.families.family import Family

# Each process, with the form of the covariance that it gives to the residual. The solver and the predictor each have a
# part for every form.
PROCESSES = {
    "none": "omitted",
    "plain": "omitted",
    "modified": "diagonal",
    "tapered": "sparse",
    "nearest": "sparse",
    "full": "dense",
}
_NEIGHBOUR_LIMIT = 200
_WITHIN_TAPER, _SAMPLED_SITES = 40, 2000


@dataclass(frozen=True)
class Process:
    name: str
    neighbours: int | None = None  # the plots that a plot is conditioned on
    taper: float | None = None  # its range, once the plots are known

    @classmethod
    def chosen(cls, name: str, neighbours: Any, taper: Any, family: Family) -> "Process":
        """From a user's arguments, which it checks."""
        require_choice("process", name, PROCESSES)
        if taper is not None and name != "tapered":
            raise InputError(f"The process {name!r} takes no taper. That goes with 'tapered'.")
        if taper is not None and (
            isinstance(taper, bool) or not (isinstance(taper, numbers.Real) and 0 <= float(taper) < math.inf)
        ):
            raise InputError(f"taper must be a finite distance of 0 or more, not {taper!r}.")
        if not cls(name).is_local:
            if neighbours is not None:
                raise InputError(f"The process {name!r} takes no neighbours. Those go with 'nearest' and 'tapered'.")
            return cls(name)
        if name not in family.local_processes:
            other = next(iter(family.local_processes), "modified")
            raise InputError(f"The process {name!r} does not go with the family {family.name!r}. Use {other!r}.")
        default = family.default_neighbours
        if (count := default if neighbours is None else whole_number("neighbours", neighbours, 1)) > _NEIGHBOUR_LIMIT:
            raise InputError(f"{count} neighbours are more than the limit of {_NEIGHBOUR_LIMIT}.")
        return cls(name, count, None if taper is None else float(taper))

    def fitted_to(self, sites: Array) -> "Process":
        """By default, a taper's range holds a few dozen of the other plots, on average."""
        if self.name != "tapered" or self.taper is not None:
            return self
        points = sites.T[np.lexsort(sites)]
        sample = np.random.default_rng(0).permutation(points)[:_SAMPLED_SITES]
        distances = np.sort(KDTree(points).query(sample, k=min(10 * _WITHIN_TAPER, len(points)))[0], axis=None)
        distances = distances[distances > 0] if distances.any() else np.ones(1)
        return replace(self, taper=float(distances[min(_WITHIN_TAPER * len(sample), len(distances) - 1)]))

    @property
    def residual(self) -> str:
        """The form of the residual's covariance: "omitted", "diagonal", "sparse" or "dense"."""
        return PROCESSES[self.name]

    @property
    def spatial(self) -> bool:
        return self.name != "none"

    @property
    def is_dense(self) -> bool:
        """It has a knot at every site."""
        return self.name == "full"

    @property
    def chooses_knots(self) -> bool:
        return self.spatial and not self.is_dense

    @property
    def keeps_residual(self) -> bool:
        return self.spatial and self.name != "plain"

    @property
    def has_white_residual(self) -> bool:
        """It is independent from plot to plot."""
        return self.name == "modified"

    @property
    def is_local(self) -> bool:
        """The residual ties each site to the plots near it."""
        return self.name in ("tapered", "nearest")
