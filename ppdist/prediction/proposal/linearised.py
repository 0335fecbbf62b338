"""A fit as independent Gaussian processes, whose posterior covariance does not depend on what a new plot will measure.

Each linear predictor is the parent process with its trend, at the posterior medians of the covariance parameters. A
plot measures it with a precision that is its expected Fisher information, and the response is linear in it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import pinvh
from scipy.spatial import KDTree

from ppdist.core.jit import Array
from ppdist.core.linalg import blas
from ppdist.model.families.family import Family
from ppdist.prediction.at_plots.block import PlotBlock
from ppdist.prediction.at_plots.part import Part
from ppdist.prediction.predictor import Predictor
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.sites import Points

_MOST_PLOTS = 2500  # a round number. Any others add their information to the nearest of a random sample.
_STEP = 1e-3  # in a linear predictor's SDs, by which slopes are differenced
_JITTER = 1e-8  # relative, on the diagonal of the plots' covariance


@dataclass(frozen=True)
class Latent:
    """One linear predictor at some new sites, given the fit's plots."""

    outcome: int
    covariance: Array  # (sites, sites)
    information: Array  # (sites,): the precision with which a typical plot there would measure it
    slopes: Array  # (labels, sites): how the expected outcomes, or the classes' probabilities, change with it


@dataclass(frozen=True)
class _Located:
    """Sites or plots, as one predictor's covariance takes them."""

    points: Array  # (axes, n), with any row of regions or times
    design: Array  # (n, coefficients)


def latents(parts: Sequence[Part], places: Array, data: Mapping[str, Array], rng: np.random.Generator) -> list[Latent]:
    """Those of all parts, at (axes, n) places with these columns."""
    count = places.shape[1]
    points, linear = zip(*(_drawn_at(part, places, data, rng) for part in parts), strict=True)
    expected = [part.expected(own, data, are_measured=False) for part, own in zip(parts, linear, strict=True)]
    found = []
    for number, part in enumerate(parts):
        model = part.model
        others = np.prod([each for k, each in enumerate(expected) if k != number], axis=0)
        plots = part.columns.rows(part.is_own)
        at_plots = part.at(np.flatnonzero(part.is_own), rng).linear
        for j, outcome in enumerate(plots.outcomes(model)):
            span = model.loading.predictors_of(j)
            family = model.family.of_outcome(j)
            design = model.designs[j]
            has_offset = family.expectation_of_one.uses_offset
            measured = linear[number][span] + (0 if has_offset else np.median(outcome.offset))
            new = _information(part, j, family, measured, np.full(count, np.median(outcome.trials)))
            if not part.is_own.all():  # only a plot above zero measures the second of two parts
                new *= others.mean(axis=2)
            known = _information(part, j, family, at_plots[span][:, outcome.seen], outcome.trials)
            if outcome.noise is not None:
                known *= outcome.noise.weights
            old = _Located(plots.sites(model)[: len(points[number]), outcome.seen], outcome.design)
            sites = _Located(points[number], design.matrix(data, count))
            for own, predictor in enumerate(range(len(model.loading.predictors))[span]):
                steps = _steps(linear[number], predictor)
                above, below = (part.expected(linear[number] + s * steps, data, are_measured=False) for s in (1, -1))
                slopes = ((above - below) * others).mean(axis=2) / (2 * steps.max())
                covariance = _conditioned(part, predictor, sites, *_merged(old, known[own], rng))
                found.append(Latent(j, covariance, new[own], slopes))
    return found


def _drawn_at(part: Part, places: Array, data: Mapping[str, Array], rng: np.random.Generator) -> tuple[Array, Array]:
    """The kernel's points at some sites, and (predictors, sites, draws) linear predictors there."""
    request = PredictionRequest(part.model, part.model.family.expectation_of_one.name).with_groups(data.__contains__)
    sites = request.sites_at(Points.numbered(places), data)
    linear = np.empty((len(part.model.loading.predictors), len(sites), len(part.draws)))
    for members, means, loads in Predictor(request, part.draws, seed=part.seed, exact=True).moments(sites):
        linear[:, members] = PlotBlock(members, means, loads).given_others(rng)
    return sites.points, linear


def _steps(linear: Array, predictor: int) -> Array:
    """A small step in one of the (predictors, sites, draws) linear predictors."""
    steps = np.zeros((len(linear), 1, 1))
    steps[predictor] = _STEP * linear[predictor].std()
    return steps


def _information(part: Part, outcome: int, family: Family, linear: Array, trials: Array) -> Array:
    """The (predictors, plots) information, averaged over the draws of an outcome's linear predictors."""
    parameters = part.draws.parameters.T[part.model.own_parameters.spans[outcome]][: len(family.parameters)]
    if family.is_conjugate:
        nugget = np.median(np.square(part.draws.nugget[:, outcome]).sum(axis=1))
        return np.full(linear.shape[:2], 1 / nugget)
    return np.array(
        [family.information(linear, k, trials[:, None], parameters).mean(axis=1) for k in range(len(linear))]
    )


def _merged(plots: _Located, information: Array, rng: np.random.Generator) -> tuple[_Located, Array]:
    """At most `_MOST_PLOTS` of the plots, which together have the information of all."""
    if len(information) <= _MOST_PLOTS:
        return plots, information
    kept = rng.permutation(len(information))[:_MOST_PLOTS]
    sides = np.ptp(plots.points, axis=1)
    scaled = plots.points.copy()
    scaled[-1] *= sides[:-1].max() / (sides[-1] or 1.0) if len(sides) > 2 else 1.0  # a time has units of its own
    nearest = KDTree(scaled.T[kept]).query(scaled.T)[1]
    nearest[kept] = np.arange(len(kept))
    return replace(plots, points=plots.points[:, kept], design=plots.design[kept]), np.bincount(nearest, information)


def _conditioned(part: Part, predictor: int, sites: _Located, plots: _Located, information: Array) -> Array:
    """The covariance among the sites, by universal kriging. Penalised coefficients keep their prior."""
    among_plots = _prior(part, predictor, plots, plots)
    among_plots[np.diag_indices_from(among_plots)] += (
        1 / np.maximum(information, 1e-12) + _JITTER * among_plots.diagonal()
    )
    root = blas.cholesky(among_plots)
    across = blas.solve_lower(root, _prior(part, predictor, plots, sites))
    covariance = _prior(part, predictor, sites, sites) - across.T @ across
    if not plots.design.shape[1]:
        return np.asarray(covariance)
    design = blas.solve_lower(root, np.array(plots.design, order="C"))
    precision = design.T @ design + np.diag(_prior_precisions(part, predictor))
    scales = 1 / np.sqrt(np.where(precision.diagonal() > 0, precision.diagonal(), 1.0))
    unexplained = (sites.design - across.T @ design) * scales
    return np.asarray(covariance + unexplained @ pinvh(precision * scales * scales[:, None]) @ unexplained.T)


def _prior(part: Part, predictor: int, first: _Located, second: _Located) -> Array:
    """The processes' covariance between two sets of points."""
    loading = part.model.loading
    covariance = np.zeros((first.points.shape[1], second.points.shape[1]))
    layers = {number: layer for number, layer in enumerate(loading.layers) if layer.predictor == predictor}
    if not layers:
        return covariance
    roots = np.median(part.draws.roots, axis=0)
    left, right = (
        sum(np.outer(roots[number], loading.multiplier(layer, own.design)) for number, layer in layers.items())
        for own in (first, second)
    )
    correlations = np.empty_like(covariance)
    for process, own_left, own_right in zip(part.draws.processes, np.asarray(left), np.asarray(right), strict=True):
        if own_left.any():
            fill = part.model.kernel.from_knots(np.ascontiguousarray(first.points), np.median(process.kernel, axis=0))
            fill(np.ascontiguousarray(second.points), correlations)
            covariance += own_left[:, None] * correlations * own_right
    return covariance


def _prior_precisions(part: Part, predictor: int) -> Array:
    precisions = part.model.penalties.precisions(np.median(part.draws.term_variances, axis=0))
    return precisions[part.model.loading.coefficient_spans[predictor]]
