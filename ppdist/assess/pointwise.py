"""Each plot's terms of the criteria that compare models, conditional on each draw's knot values and coefficients.

Given a draw, what the knots miss at a plot is normal, whether it is white or kriged from the other plots. It is
integrated out of the log likelihood, which gives a first estimate of the leave-one-out density (see `leave_one_out`).
DIC and the replicates of Gelfand and Ghosh are conditional on it, as in Guhaniyogi (2012), 2.2.3 and 4.4.2.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ppdist.core.jit import Array
from ppdist.io.stores.posterior_store import StoredFit
from ppdist.model.families.family import Family
from ppdist.model.families.link_family import LinkFamily
from ppdist.model.frozen import FrozenModel
from ppdist.model.observed import Observed
from ppdist.model.process import Process
from ppdist.model.training_data import PlotColumns, TrainingData
from ppdist.prediction.draws import Draws
from ppdist.prediction.mixing import mixing_type
from ppdist.prediction.predictor import Predictor
from ppdist.prediction.request import PredictionRequest
from ppdist.prediction.residuals import residual_type
from ppdist.prediction.sites import Points, Sites
from ppdist.prediction.timed import StepwisePredictor, sampling_predictor
from ppdist.solver.columns import weights_of

# These are round numbers, which trade accuracy or speed against time or memory.
_NEIGHBOURS = 30  # the plots from which a plot of the full process is kriged
_BLOCK = 200  # the plots whose (plots, draws, outcomes, outcomes) arrays are held at a time
_PROPOSALS = 48  # the values of a local A that are tried at each plot and draw
_LOG_2PI = math.log(2 * math.pi)


@dataclass(frozen=True)
class Pointwise:
    """The terms of a block of plots. All but the first have one value for each plot."""

    log_likelihood: Array  # (plots, draws), with the plot's residual integrated out
    mean_deviance: Array  # over the draws
    deviance_at_mean: Array  # at the posterior mean
    misfit: Array  # Gelfand and Ghosh's G: the squared error of the replicates' mean
    penalty: Array  # their P: the variance of the replicates

    def __add__(self, other: "Pointwise") -> "Pointwise":
        return Pointwise(**{name: terms + getattr(other, name) for name, terms in vars(self).items()})

    def only(self, seen: Array) -> "Pointwise":
        """The terms, with zeros at the plots that are not flagged."""
        return Pointwise(**{name: (terms.T * seen).T for name, terms in vars(self).items()})


def pointwise(fit: StoredFit, count: int, seed: int) -> Iterator[tuple[Array, Pointwise]]:
    """Yield the numbers of each block of plots, with its terms. A Gaussian response is on its transformed scale."""
    model, draws = _leaving_out(fit, count)
    family = model.family
    rng = np.random.default_rng(seed)
    outcomes = fit.columns.outcomes(model)
    points = fit.columns.sites(model)
    request = PredictionRequest.at_plots(model, family.expectation)
    sites = _sites_of_plots(request, fit.columns, points)
    seen = np.array([outcome.seen for outcome in outcomes])
    values = np.array([_filled(outcome, outcome.values) for outcome in outcomes])
    trials = np.array([_filled(outcome, outcome.trials) for outcome in outcomes])
    predictor = sampling_predictor(request, draws, seed=seed, exact=False)
    assert isinstance(predictor, Predictor | StepwisePredictor)

    if not mixing_type(model).keeps_layers_normal:
        for rows in np.array_split(np.arange(len(sites)), math.ceil(len(sites) / _BLOCK)):
            proposals = _proposals(predictor, sites[rows], rows)
            yield rows, _with_local_covariance(proposals, values[:, rows], seen[:, rows], draws.nugget, rng)
        return
    for members, means, loads in predictor.moments(sites, TrainingData.own_rows(model, points)):
        for start in range(0, len(members), _BLOCK):
            block = slice(start, start + _BLOCK)
            rows = members[block]
            mean = means[:, block].astype(np.float64)
            load = loads[:, :, block].astype(np.float64)
            if not isinstance(family, LinkFamily):
                yield rows, _gaussian(values[:, rows], seen[:, rows], mean, load, draws.nugget)
                continue
            variance = np.square(load).sum(axis=0)
            by_outcome = []
            for j, (outcome, own) in enumerate(zip(outcomes, model.own_parameters.spans, strict=True)):
                span = model.loading.predictors_of(j)
                noise = None if outcome.noise is None else outcome.noise.take(rows)  # its lone outcome has no gaps
                block_of_plots = replace(outcome, values=values[j, rows], trials=trials[j, rows], noise=noise)
                terms = _linked(
                    family.of_outcome(j), block_of_plots, mean[span], variance[span], draws.parameters.T[own], rng
                )
                by_outcome.append(terms.only(seen[j, rows]))
            yield rows, sum(by_outcome[1:], by_outcome[0])


def _leaving_out(fit: StoredFit, count: int) -> tuple[FrozenModel, Draws]:
    """The model and draws from which each plot is predicted.

    The full process has a knot at each plot, so a Gaussian one is kriged from the plot's neighbours instead. There is
    no such kriging over time, where the terms stay conditional on the process at the plot itself.
    """
    model = fit.model
    draws = fit.draws.thin(count)
    if not (residual_type(model).vanishes_at_plots and model.family.is_conjugate) or model.clock is not None:
        return model, draws
    model = replace(
        model,
        process=Process("nearest", _NEIGHBOURS),
        knots=model.knots[:, :1].copy(),
        knot_regions=model.knot_regions[:1],
    )
    processes = [replace(process, knot_values=process.knot_values[:, :1]) for process in draws.processes]
    return model, replace(draws, processes=processes, plots=TrainingData.of(model, fit.columns))


def _sites_of_plots(request: PredictionRequest, columns: PlotColumns, points: Array) -> Sites:
    """The plots as sites. Where an outcome is missing, its design is zero wherever it is not defined."""
    model = request.model
    design = np.nan_to_num(request.design_at(columns.data, points.shape[1]), posinf=0, neginf=0)
    places = Points.numbered(points[: model.space.axes])
    regions_or_times = points[-1] if len(points) > model.space.axes else None
    return Sites.of(model, places, design, np.ones(len(places)), regions_or_times)


def _filled(outcome: Observed, values: Array) -> Array:
    """An outcome's values at all plots. A gap gets the first plot's, which any family can evaluate."""
    return np.where(outcome.seen, outcome.at_all_plots(values), values[0])


def _gaussian(values: Array, seen: Array, mean: Array, loads: Array, nugget_root: Array) -> Pointwise:
    """The terms of q Gaussian outcomes, from their (q, plots) values and the predictor's `moments`.

    Matrices are (plots, draws, q, q) here. A missing outcome has a unit variance and no error.
    """
    both_seen = (seen[:, None] & seen).T[:, None]
    seen_count = seen.sum(axis=0)[:, None]
    constant = seen_count * _LOG_2PI
    nugget = nugget_root @ nugget_root.swapaxes(1, 2) * both_seen
    padding = np.eye(len(seen)) * ~both_seen
    covariance = np.einsum("kand,kbnd->ndab", loads, loads) * both_seen + nugget + padding
    precision = _inverse(covariance)
    errors = np.moveaxis((values[..., None] - mean) * seen[..., None], 0, -1)
    weighted = np.einsum("ndab,ndb->nda", precision, errors)
    log_likelihood = -((errors * weighted).sum(axis=2) + _log_determinant(covariance) + constant) / 2

    # The nugget's part of the error, given the plot's response: its mean, and the gain that yields that mean.
    noise = np.einsum("ndab,ndb->nda", nugget, weighted)
    gain = np.einsum("ndab,ndbc->ndac", nugget, precision)
    squares = (noise * weighted).sum(axis=2) + seen_count - np.einsum("ndaa->nd", gain)
    deviance = squares + _log_determinant(nugget + padding) + constant

    mean_noise = noise.mean(axis=1)
    typical = _typical(nugget + padding)
    squares_at_mean = np.einsum("na,nab,nb->n", mean_noise, _inverse(typical), mean_noise)
    replicate_variance = 2 * np.einsum("ndaa->nd", nugget) - np.einsum("ndab,ndba->nd", gain, nugget)
    return Pointwise(
        log_likelihood=log_likelihood,
        mean_deviance=deviance.mean(axis=1),
        deviance_at_mean=squares_at_mean + _log_determinant(typical) + constant[:, 0],
        misfit=np.square(mean_noise).sum(axis=1),
        penalty=noise.var(axis=1).sum(axis=1) + replicate_variance.mean(axis=1),
    )


def _typical(nuggets: Array) -> Array:
    """The mean over the draws of (plots, draws, q, q) covariances, rescaled to the geometric means of their variances.

    A small nugget's posterior is skewed, and at its plain mean pD could be negative.
    """
    variances = np.einsum("ndaa->nda", nuggets)
    factors = np.sqrt(np.exp(np.log(variances).mean(axis=1)) / variances.mean(axis=1))
    return nuggets.mean(axis=1) * (factors[:, None] * factors[..., None])


def _proposals(predictor: Predictor | StepwisePredictor, sites: Sites, rows: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the means and loads at some plots for one independent value of the local A after another."""
    for proposal in range(_PROPOSALS):
        places = Points.numbered(sites.places.coordinates, rows * _PROPOSALS + proposal)
        _, means, loads = zip(*predictor.moments(replace(sites, places=places)), strict=True)
        yield np.concatenate(means, axis=-2, dtype=np.float64), np.concatenate(loads, axis=-2, dtype=np.float64)


def _with_local_covariance(
    proposals: Iterator[tuple[Array, Array]], values: Array, seen: Array, nugget_root: Array, rng: np.random.Generator
) -> Pointwise:
    """The terms of Gaussian outcomes with a local A, whose residual does not leave them normal.

    The likelihood is the mean over the `proposals`. The other terms are conditional on one of those, which is drawn by
    its share of that mean, in one pass (weighted reservoir sampling).
    """
    nugget = np.einsum("dak,dbk->abd", nugget_root, nugget_root)[:, :, None]
    log_total = np.array(-np.inf)
    chosen_mean: Array = np.zeros(1)
    chosen_load: Array = np.zeros(1)
    for mean, load in proposals:
        count, _, draws = mean.shape
        covariances = np.einsum("kand,kbnd->abnd", load, load) + nugget
        errors = (values[..., None] - mean).reshape(count, -1)
        weights, log_determinants = weights_of(covariances.reshape(count, count, -1), np.repeat(seen, draws, axis=1))
        squares = np.einsum("an,abn,bn->n", errors, weights, errors)
        log_density = -(log_determinants + squares).reshape(mean.shape[1:]) / 2
        log_total = np.logaddexp(log_total, log_density)
        taken = -rng.exponential(size=log_density.shape) <= log_density - log_total
        chosen_mean = np.where(taken, mean, chosen_mean)
        chosen_load = np.where(taken, load, chosen_load)
    log_total -= math.log(_PROPOSALS) + seen.sum(axis=0)[:, None] * _LOG_2PI / 2
    return replace(_gaussian(values, seen, chosen_mean, chosen_load, nugget_root), log_likelihood=log_total)


def _inverse(matrices: Array) -> Array:
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def _log_determinant(matrices: Array) -> Array:
    return np.log(matrices[..., 0, 0]) if matrices.shape[-1] == 1 else np.linalg.slogdet(matrices)[1]


def _linked(
    family: Family, plots: Observed, mean: Array, variance: Array, parameters: Array, rng: np.random.Generator
) -> Pointwise:
    """The terms of one outcome in a family with a likelihood. `mean` and `variance` are (predictors, plots, draws)."""
    assert isinstance(family, LinkFamily)
    likelihood = family.likelihood_of(plots)
    log_likelihood, slope, curvature = likelihood.by_plot(mean, variance, parameters)
    eta = _given_the_plot(mean, variance, slope, curvature, rng)
    deviance = -2 * likelihood.by_plot(eta, None, parameters)[0].mean(axis=1)
    mean_parameters = parameters.mean(axis=1, keepdims=True)
    at_mean = -2 * likelihood.by_plot(eta.mean(axis=2, keepdims=True), None, mean_parameters)[0][:, 0]
    sizes = plots.trials[:, None]
    if plots.noise is not None:
        parameters, ratios = plots.noise.split(parameters)
        sizes = plots.noise.precisions(ratios)
    expected, response_variance = family.moments(eta, sizes, parameters)
    misfit = np.square(family.components(plots.values) - expected.mean(axis=2)).sum(axis=0)
    penalty = (response_variance.mean(axis=2) + expected.var(axis=2)).sum(axis=0)
    return Pointwise(log_likelihood, deviance, at_mean, misfit, penalty)


def _given_the_plot(mean: Array, variance: Array, slope: Array, curvature: Array, rng: np.random.Generator) -> Array:
    """Draw the predictors given the response, from the normal that the marginalised likelihood's derivatives give."""
    conditional_variance = np.maximum(variance * (1 - variance * curvature), 0)
    return mean + variance * slope + np.sqrt(conditional_variance) * rng.standard_normal(mean.shape)
