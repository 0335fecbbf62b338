"""Treatments of the spatial process: of its projection on the knots, and of the *residual* that the knots miss."""

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ppdist.core.jit import Array
from ppdist.core.linalg.neighbours import on_lattice, spatial_order
from ppdist.errors import InputError, require_choice, whole_number
from ppdist.model.families.family import Family


@dataclass(frozen=True)
class Traits:
    """What sets one treatment of the process apart from the others."""

    # The form of the residual's covariance: "omitted", "diagonal", "sparse" or "dense". The solver and the predictor
    # each have a part for every form.
    residual: str
    spatial: bool = True  # whether there is a process at all
    takes_taper: bool = False


PROCESSES = {
    "none": Traits("omitted", spatial=False),
    "plain": Traits("omitted"),  # Banerjee, Gelfand, Finley and Sang (2008)
    "modified": Traits("diagonal"),  # Finley, Sang, Banerjee and Gelfand (2009)
    "tapered": Traits("sparse", takes_taper=True),  # Guhaniyogi (2012), chapter 4
    "nearest": Traits("sparse"),  # Vecchia's approximation of the residual
    "full": Traits("dense"),
}
# These are round numbers.
_NEIGHBOUR_LIMIT = 200  # a site's cost grows with the cube of its neighbours
_PLOTS_WITHIN_TAPER = 40  # by default, on average; more come closer to the full process, with a denser factor
_SAMPLED_PLOTS = 2000  # around which that average is taken
# The default knots of a local process with many sites, and with time their places. Neighbours do most of the work.
_KNOTS_OF_MANY_SITES = 36
_PLACES_WITH_TIME = 16


@dataclass(frozen=True)
class Process:
    """One of the `PROCESSES`, with its settings."""

    name: str
    neighbours: int | None = None  # how many plots a site is conditioned on, if the residual is sparse
    taper: float | None = None  # the distance at which a taper reaches 0; `fitted_to` fills in its default
    # These two are filled in once the plots are known, for a local process that needs them.
    time_scale: float | None = None  # the distance that one unit of time counts as, when neighbours are sought
    most_sites: int | None = None  # the number of sites at which it is drawn, if the plots have more

    @classmethod
    def chosen(cls, name: str, neighbours: Any, taper: Any, family: Family) -> "Process":
        """Check a user's arguments, and make the process."""
        require_choice("process", name, PROCESSES)
        if taper is not None:
            taper = _checked_taper(name, taper)
        if not cls(name).is_local:
            if neighbours is not None:
                raise InputError(
                    f"The process {name!r} takes no `neighbours=`. That goes with 'nearest' and 'tapered'."
                )
            return cls(name)
        if name not in family.local_processes:
            other = family.local_processes[0]
            raise InputError(
                f"The process {name!r} does not go with the family {family.name!r}. Use `process={other!r}`."
            )
        count = family.default_neighbours if neighbours is None else whole_number("neighbours", neighbours, 1)
        if count > _NEIGHBOUR_LIMIT:
            raise InputError(f"{count} neighbours are more than the limit of {_NEIGHBOUR_LIMIT}.")
        return cls(name, count, taper)

    def check_time_knots(self, time_knots: int | None) -> None:
        """Refuse a number of times for the knots, if the knots are the plots."""
        if time_knots is not None and self.is_dense:
            raise InputError("The process 'full' has a knot at every plot, and takes no `time_knots=`.")

    def fitted_to(self, sites: Array) -> "Process":
        """Fill in the default taper, if one is needed, from the (axes, n) sites of the plots."""
        if not self._traits.takes_taper or self.taper is not None:
            return self
        return replace(self, taper=_default_taper(sites))

    def default_knots(self, usual: int) -> int:
        if self.time_scale is not None:
            return _PLACES_WITH_TIME
        return usual if self.most_sites is None else _KNOTS_OF_MANY_SITES

    def neighbour_points(self, sites: Array, axes: int) -> Array:
        """The (n, dimensions) points by which nearness is measured, for sites whose first `axes` rows are places."""
        if self.time_scale is None:
            return sites[:axes].T
        return np.vstack([sites[:axes], self.time_scale * sites[-1]]).T

    def drawn_among(self, sites: Array, axes: int) -> Array:
        """The ascending numbers of those distinct sites at which it is drawn: all, or some that are spread as they are.

        A store holds the values at these sites without their places, so this choice is part of the format.
        """
        count = sites.shape[1]
        if self.most_sites is None or count <= self.most_sites:
            return np.arange(count)
        order = spatial_order(on_lattice(self.neighbour_points(sites, axes)))
        return np.sort(order[(2 * np.arange(self.most_sites) + 1) * count // (2 * self.most_sites)])

    @property
    def description(self) -> str:
        """A phrase for the summary of a fit."""
        if self.taper is not None:
            return f"process {self.name} at {self.taper:.4g}"
        if self.is_local:
            among = "" if self.most_sites is None else f" among {self.most_sites:,} of the sites"
            return f"process {self.name} with {self.neighbours} neighbours{among}"
        return f"process {self.name}"

    @property
    def _traits(self) -> Traits:
        return PROCESSES[self.name]

    @property
    def residual(self) -> str:
        """The form of the residual's covariance: "omitted", "diagonal", "sparse" or "dense"."""
        return self._traits.residual

    @property
    def spatial(self) -> bool:
        """Whether the model has a spatial process at all."""
        return self._traits.spatial

    @property
    def is_dense(self) -> bool:
        """Whether the process is not approximated, and so has a knot at every plot."""
        return self.residual == "dense"

    @property
    def chooses_knots(self) -> bool:
        """Whether the knots come from the user or from a design."""
        return self.spatial and not self.is_dense

    @property
    def keeps_residual(self) -> bool:
        """Whether the variance that the knots miss stays in the model."""
        return self.residual != "omitted"

    @property
    def has_white_residual(self) -> bool:
        """Whether the residual is kept, as noise that is independent from site to site."""
        return self.residual == "diagonal"

    @property
    def is_local(self) -> bool:
        """Whether the residual ties each site to the plots near it."""
        return self.residual == "sparse"


def _checked_taper(process: str, taper: Any) -> float:
    if not PROCESSES[process].takes_taper:
        raise InputError(f"The process {process!r} takes no `taper=`. That goes with 'tapered'.")
    if isinstance(taper, bool) or not (isinstance(taper, numbers.Real) and 0 <= float(taper) < math.inf):
        raise InputError(f"`taper=` must be a finite distance of 0 or more, not {taper!r}.")
    return float(taper)


def _default_taper(sites: Array) -> float:
    """The distance within which a plot has `_PLOTS_WITHIN_TAPER` others on average, in any order of the plots."""
    points = sites.T[np.lexsort(sites)]
    sample = np.random.default_rng(0).permutation(points)[:_SAMPLED_PLOTS]
    searched = min(10 * _PLOTS_WITHIN_TAPER, len(points))  # a plot in a cluster has many more than the average
    distances, _ = KDTree(points).query(sample, k=searched)
    distances = np.sort(distances, axis=None)
    distances = distances[distances > 0] if distances.any() else np.ones(1)
    rank = min(_PLOTS_WITHIN_TAPER * len(sample), len(distances) - 1)
    return float(distances[rank])
