"""Each plot's terms of the criteria that compare models, conditional on each draw's knot values and coefficients.

Given a draw, what the knots miss at a plot is normal, whether it is white or kriged from the other plots. It is
integrated out of the log likelihood, which gives a first estimate of the leave-one-out density (see `leave_one_out`).
DIC and the replicates of Gelfand and Ghosh are conditional on it, as in Guhaniyogi (2012), 2.2.3 and 4.4.2.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ppdist.core.jit import Array
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.model.families.link_family import LinkFamily
from ppdist.model.frozen import FrozenModel
from ppdist.model.observed import Observed
from ppdist.model.process import Process
from ppdist.model.training_data import TrainingData
from ppdist.prediction.draws import Draws
from ppdist.prediction.request import PredictionRequest, Terms
from ppdist.prediction.timed import Change, predictor_of
from ppdist.solver.columns import weights_of

_NEIGHBOURS, _PLOTS, _TRIED = 30, 200, 48


@dataclass(frozen=True)
class Pointwise:
    """Of some plots."""

    log_likelihood: Array  # (plots, draws)
    mean_deviance: Array
    deviance_at_mean: Array
    misfit: Array  # G
    penalty: Array  # P

    def __add__(self, other: "Pointwise") -> "Pointwise":
        return Pointwise(
            *(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True))
        )


def pointwise(fit: StoredFit, count: int, seed: int) -> Iterator[tuple[Array, Pointwise]]:
    """Groups of plots, by their numbers. A Gaussian response is on its transformed scale."""
    (model, draws), columns, rng = _leaving_out(fit, count), fit.columns, np.random.default_rng(seed)
    family, outcomes, sites = model.family, columns.outcomes(model), columns.sites(model)
    request = PredictionRequest(model, family.expectation)
    blocks = (
        each.everywhere(np.vstack([each.design.T, *[each.offset] * request.uses_offset(design)]))
        for each, design in zip(outcomes, model.designs, strict=True)
    )
    tags = sites[-1] if len(sites) > model.space.axes else None
    terms = Terms.of(model, np.vstack([*blocks]).T, np.ones(sites.shape[1]), tags)
    without: Array = np.arange(sites.shape[1])
    if not family.is_conjugate:  # the process is drawn at the distinct sites, and a repeated one cannot be left out
        _, places, repeats = np.unique(sites, axis=1, return_inverse=True, return_counts=True)
        without = np.where(repeats[places.ravel()] == 1, places.ravel(), -1)
    seen, (values, trials) = np.array([each.seen for each in outcomes]), _spread(outcomes)
    predictor, places = predictor_of(request, draws, seed=seed, exact=False), sites[: model.space.axes]
    assert not isinstance(predictor, Change)
    if draws.entries:
        for rows in np.array_split(np.arange(len(without)), math.ceil(len(without) / _PLOTS)):
            tried = functools.partial(predictor.moments, places[:, rows], terms[rows], None)
            yield rows, _with_local_covariance(tried, rows, values[:, rows], seen[:, rows], draws.nugget, rng)
        return
    for group, means, loads in predictor.moments(places, terms, without, np.arange(len(without), dtype=np.uint64)):
        for part in (slice(start, start + _PLOTS) for start in range(0, len(group), _PLOTS)):
            rows, mean, load = group[part], means[:, part].astype(np.float64), loads[:, :, part].astype(np.float64)
            if not isinstance(family, LinkFamily):
                yield rows, _gaussian(values[:, rows], seen[:, rows], mean, load, draws.nugget)
                continue
            variance = np.square(load).sum(axis=0)
            found = []
            for j, dispersion in enumerate(draws.dispersion.T):
                own = model.loading.predictors_of(j)
                parts = _linked(family, values[j, rows], trials[j, rows], mean[own], variance[own], dispersion, rng)
                found.append(Pointwise(*((each.T * seen[j, rows]).T for each in vars(parts).values())))
            yield rows, sum(found[1:], found[0])


def _spread(outcomes: Sequence[Observed]) -> Array:
    """The (outcomes, plots) values, and then the trials. A gap gets the first plot's, which any family can evaluate."""

    def filled(outcome: Observed, values: Array) -> Array:
        return np.where(outcome.seen, outcome.everywhere(values), values[0])

    return np.array([[filled(each, each.values), filled(each, each.trials)] for each in outcomes]).swapaxes(0, 1)


def _leaving_out(fit: StoredFit, count: int) -> tuple[FrozenModel, Draws]:
    """The model and draws from which each plot is predicted.

    The full process has a knot at each plot, so a Gaussian one is kriged from the plot's neighbours instead. There is
    no such kriging over time, where the terms stay conditional on the process at the plot itself.
    """
    model, draws = fit.model, fit.draws.thin(count)
    if not (model.process.is_dense and model.family.is_conjugate) or model.clock is not None:
        return model, draws
    process, regions = Process("nearest", _NEIGHBOURS), model.knot_regions[:1]
    model = replace(model, process=process, knots=model.knots[:, :1].copy(), knot_regions=regions)
    processes = [replace(each, knot_values=each.knot_values[:, :1]) for each in draws.processes]
    return model, replace(draws, processes=processes, plots=TrainingData.of(model, fit.columns))


def _gaussian(values: Array, seen: Array, mean: Array, loads: Array, nugget_root: Array) -> Pointwise:
    """Arrays are (plots, draws, q, q) here. A missing outcome has a unit variance and no error."""
    both = (seen[:, None] & seen).T[:, None]
    nugget, blank = nugget_root @ nugget_root.swapaxes(1, 2) * both, np.eye(len(seen)) * ~both
    total = np.einsum("kand,kbnd->ndab", loads, loads) * both + nugget + blank
    precision, constant = _inverse(total), seen.sum(axis=0)[:, None] * math.log(2 * math.pi)
    errors = np.moveaxis((values[..., None] - mean) * seen[..., None], 0, -1)
    weighted = np.einsum("ndab,ndb->nda", precision, errors)
    noise, shrunk = np.einsum("ndab,ndb->nda", nugget, weighted), np.einsum("ndab,ndbc->ndac", nugget, precision)
    log_likelihood = -((errors * weighted).sum(axis=2) + _log_determinant(total) + constant) / 2
    squares = (noise * weighted).sum(axis=2) + seen.sum(axis=0)[:, None] - np.einsum("ndaa->nd", shrunk)
    deviance = squares + _log_determinant(nugget + blank) + constant
    # A small nugget's posterior is skewed, and at its mean pD could be negative. So its variances' logs are averaged.
    usual, misfit, variances = (nugget + blank).mean(axis=1), noise.mean(axis=1), np.einsum("ndaa->nda", nugget + blank)
    factors = np.sqrt(np.exp(np.log(variances).mean(axis=1)) / variances.mean(axis=1))
    usual *= factors[:, None] * factors[..., None]
    at_mean = np.einsum("na,nab,nb->n", misfit, _inverse(usual), misfit) + _log_determinant(usual) + constant[:, 0]
    spread = 2 * np.einsum("ndaa->nd", nugget) - np.einsum("ndab,ndba->nd", shrunk, nugget)
    penalty = noise.var(axis=1).sum(axis=1) + spread.mean(axis=1)
    return Pointwise(log_likelihood, deviance.mean(axis=1), at_mean, np.square(misfit).sum(axis=1), penalty)


def _with_local_covariance(
    moments: Callable[[Array], Iterator[tuple[Array, Array, Array]]],
    rows: Array,
    values: Array,
    seen: Array,
    nugget_root: Array,
    rng: np.random.Generator,
) -> Pointwise:
    """What the knots miss of A(s) is not normal in the outcomes. So several values are tried: the likelihood is their
    mean, and the rest is conditional on one that is drawn by its share of that."""
    nugget, total = np.einsum("dak,dbk->abd", nugget_root, nugget_root)[:, :, None], np.array(-np.inf)
    kept: tuple[Array, Array] = np.zeros(1), np.zeros(1)
    for attempt in range(_TRIED):
        _, means, loads = zip(*moments((rows * _TRIED + attempt).astype(np.uint64)), strict=True)
        mean, load = (np.concatenate(each, axis=-2, dtype=np.float64) for each in (means, loads))
        covariances = np.einsum("kand,kbnd->abnd", load, load) + nugget
        errors = (values[..., None] - mean).reshape(len(mean), -1)
        weights, logs = weights_of(
            covariances.reshape(len(mean), len(mean), -1), np.repeat(seen, mean.shape[2], axis=1)
        )
        logs = -(logs + np.einsum("an,abn,bn->n", errors, weights, errors)).reshape(mean.shape[1:]) / 2
        total = np.logaddexp(total, logs)
        taken = -rng.exponential(size=logs.shape) <= logs - total
        kept = np.where(taken, mean, kept[0]), np.where(taken, load, kept[1])
    total -= math.log(_TRIED) + seen.sum(axis=0)[:, None] * math.log(2 * math.pi) / 2
    return replace(_gaussian(values, seen, *kept, nugget_root), log_likelihood=total)


def _inverse(matrices: Array) -> Array:
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def _log_determinant(matrices: Array) -> Array:
    return np.log(matrices[..., 0, 0]) if matrices.shape[-1] == 1 else np.linalg.slogdet(matrices)[1]


def _linked(
    family: LinkFamily,
    values: Array,
    trials: Array,
    mean: Array,
    variance: Array,
    dispersion: Array,
    rng: np.random.Generator,
) -> Pointwise:
    """The terms of one outcome in a family with a link. `mean` and `variance` are (predictors, plots, draws)."""
    likelihood = family.likelihood(values, trials)
    log_likelihood, slope, curvature = likelihood.by_plot(mean, variance, dispersion)
    eta = _given_the_plot(mean, variance, slope, curvature, rng)
    deviance = -2 * likelihood.by_plot(eta, None, dispersion)[0].mean(axis=1)
    at_mean = -2 * likelihood.by_plot(eta.mean(axis=2, keepdims=True), None, dispersion.mean(keepdims=True))[0][:, 0]
    expected, spread = family.moments(eta, trials[:, None], dispersion)
    misfit = np.square(family.components(values) - expected.mean(axis=2)).sum(axis=0)
    penalty = (spread.mean(axis=2) + expected.var(axis=2)).sum(axis=0)
    return Pointwise(log_likelihood, deviance, at_mean, misfit, penalty)


def _given_the_plot(mean: Array, variance: Array, slope: Array, curvature: Array, rng: np.random.Generator) -> Array:
    """Normal draws of the predictors, with the mean and variance that the blurred likelihood's derivatives give."""
    left = np.maximum(variance * (1 - variance * curvature), 0)
    return mean + variance * slope + np.sqrt(left) * rng.standard_normal(mean.shape)
