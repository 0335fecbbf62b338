"""The sizes of model that one task can hold. The limits are round numbers that bound its memory and time."""

import math

import numpy as np
from scipy.spatial import KDTree

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.model.families.family import Family
from ppdist.model.frozen import FrozenModel
from ppdist.model.loading import Loading
from ppdist.model.process import Process
from ppdist.model.training_data import TrainingData, drawn_sites

_DENSE_LIMIT = 5000  # observations of the full process, whose cost grows with their cube
_DRAWN_SITE_LIMIT = 20_000  # distinct sites at which a lone local process is drawn
_FEWEST_THINNED_SITES = 2000
_NEIGHBOUR_ENTRY_LIMIT = 300_000_000  # entries in the triangles of all observations' matrices with their neighbours
_TAPERED_PAIR_LIMIT = 5_000_000  # pairs of observations within a taper
_SAMPLED_OBSERVATIONS = 2000  # from which those pairs are estimated


class Limits:
    """The limits of a process whose residual is white or omitted. Each other form of residual has a subclass."""

    def check_plots(self, plots: int) -> None:
        """Refuse too many plots, before any knots are placed."""
        return

    def check_conjugate(self, model: FrozenModel, plots: int, observations: int) -> None:
        """Refuse too many knots for Gaussian outcomes, which together have so many `observations` at these plots.

        Most models keep every process's basis at every plot, and the factor of their joint precision. One Gaussian
        outcome with one process and a white residual needs neither.
        """
        if not model.loading.simple or model.variation.holds_basis:
            refuse_too_large_a_basis(model, plots)


class DenseLimits(Limits):
    """The full process factorises the covariance of all plots, and for Gaussian outcomes that of all observations."""

    def check_plots(self, plots: int) -> None:
        _refuse_too_dense(plots, "plots")

    def check_conjugate(self, model: FrozenModel, plots: int, observations: int) -> None:
        _refuse_too_dense(observations, "observations of all outcomes together")


class SparseLimits(Limits):
    """A local process always keeps its basis, which for Gaussian outcomes has a row for each observation."""

    def check_conjugate(self, model: FrozenModel, plots: int, observations: int) -> None:
        refuse_too_large_a_basis(model, observations)


_BY_RESIDUAL = {"omitted": Limits(), "diagonal": Limits(), "sparse": SparseLimits(), "dense": DenseLimits()}


def limits_of(process: Process) -> Limits:
    return _BY_RESIDUAL[process.residual]


def refuse_too_large_a_basis(model: FrozenModel, rows: int) -> None:
    """Refuse too many unknowns for a task that holds their basis with this number of rows."""
    knots = model.knots.shape[1]
    variation = model.variation
    unknowns = model.unknowns + variation.added_unknowns(model.loading, knots)
    limits = variation.size_limits
    if unknowns > limits.unknowns or unknowns * rows > limits.basis:
        raise InputError(
            f"This {model.family.name} model has {unknowns:,} knot values and coefficients, for {rows:,} plots. "
            f"The limits are {limits.unknowns:,} of them, and {limits.basis:,} for their product with the plots. Use "
            f"fewer knots{model.family.smaller_alternative}."
        )


def refuse_more_plots(model: FrozenModel, training_data: TrainingData | None, plots: int, factor: float) -> None:
    """Refuse a model that these plots allow, if a table that is this many times larger would not."""
    is_blockwise = model.family.is_conjugate and model.loading.simple and training_data is None
    for part in [] if is_blockwise else model.parts:
        refuse_too_large_a_basis(part, round(plots * factor))
    most = _most_drawn_sites(model.family, model.loading)
    if drawn_sites(training_data) * factor > most:
        raise InputError(f"In this model, 'nearest' is drawn at no more than {most:,} sites.")


def _most_drawn_sites(family: Family, loading: Loading) -> int:
    """The sparse factor of k processes at n sites takes k³ n^1.5 operations, and the limit holds that constant."""
    processes = max(len(loading.processes) // len(family.parts), 1)
    if loading.has_factors:  # each has a sparse factor of its own
        return _DRAWN_SITE_LIMIT // processes
    return _DRAWN_SITE_LIMIT // processes**2


def thinned_sites(family: Family, loading: Loading, sites: Array) -> int | None:
    """The number of the plots' (axes, n) sites at which a local process is to be drawn, if that is not all of them.

    Too few would be no sharper than knots. Nor can factors leave any out, as all outcomes share what would be missed.
    """
    most = _most_drawn_sites(family, loading)
    if family.is_conjugate or loading.has_factors or most < _FEWEST_THINNED_SITES or sites.shape[1] <= most:
        return None
    return most if family.training_rows(sites).max() >= most else None


def _refuse_too_dense(count: int, what: str) -> None:
    """Refuse the full process for too many plots or observations. `what` says which were counted."""
    if count > _DENSE_LIMIT:
        raise InputError(
            f"The full process takes at most {_DENSE_LIMIT:,} {what}, because its cost grows with their "
            f"cube, and there are {count:,}. Use `process='nearest'` or `process='modified'`."
        )


def refuse_too_linked(model: FrozenModel, training_data: TrainingData) -> None:
    """Refuse a local process whose sparse residual would link too many pairs of observations."""
    sites = drawn_sites(training_data)
    most = _most_drawn_sites(model.family, model.loading)
    if sites > most:
        layers = len(model.parts[0].loading.processes)
        processes = "it is" if layers == 1 else f"{layers} processes are"
        raise InputError(
            f"In the family {model.family.name!r}, the process 'nearest' takes at most {most:,} "
            f"distinct sites, because {processes} drawn at each, and there are {sites:,}. Use "
            f"`process='modified'`{model.parts[0].family.smaller_alternative}."
        )
    if model.process.taper is None:
        _refuse_too_many_neighbours(model.process.neighbours or 0, training_data)
    else:
        _refuse_too_wide_a_taper(model, model.process.taper, training_data)


def _refuse_too_many_neighbours(neighbours: int, training_data: TrainingData) -> None:
    by_outcome = training_data.seen.sum(axis=1)
    observations = int(by_outcome.sum())
    all_neighbours = int(np.minimum(by_outcome, neighbours).sum())  # an observation has some in every outcome
    if observations * math.comb(all_neighbours + 2, 2) > _NEIGHBOUR_ENTRY_LIMIT:
        raise InputError(
            f"{observations:,} observations with {all_neighbours:,} neighbours each would not fit in memory. Use fewer "
            "`neighbours=`, or `process='modified'`."
        )


def _refuse_too_wide_a_taper(model: FrozenModel, taper: float, training_data: TrainingData) -> None:
    _, plots = np.nonzero(training_data.seen)
    points = model.space.embed(training_data.coordinates.T).T[plots]
    observations = len(points)
    sample = points[:: math.ceil(observations / _SAMPLED_OBSERVATIONS)]
    within = KDTree(points).query_ball_point(sample, taper, return_length=True).mean()
    if observations * within / 2 > _TAPERED_PAIR_LIMIT:
        raise InputError(
            f"A taper of {taper:.4g} ties each of {observations:,} observations to about {within:,.0f} others, and the "
            f"limit is {_TAPERED_PAIR_LIMIT:,} pairs. Use a shorter `taper=`, or `process='nearest'`."
        )
