"""Plots whose outcomes each have a family with a likelihood."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ppdist.core.jit import Array
from ppdist.model.families.family import Family
from ppdist.model.families.likelihood import Likelihood
from ppdist.model.observed import Observed
from ppdist.prediction.at_plots.block import PlotBlock, Pointwise


@dataclass(frozen=True)
class LinkedOutcome:
    """One outcome at a block of plots. Where it is not `seen`, `plots` has the values of some other plot."""

    family: Family
    plots: Observed
    seen: Array
    mean: Array  # (predictors, plots, draws)
    variance: Array  # of the residual, in the same shape
    parameters: Array  # (parameters, draws)

    @functools.cached_property
    def likelihood(self) -> Likelihood:
        return self.family.likelihood_of(self.plots)

    @functools.cached_property
    def marginalised(self) -> Sequence[Array]:
        """The log likelihood with the residual integrated out, and its slope and its curvature in the mean."""
        return self.likelihood.by_plot(self.mean, self.variance, self.parameters)

    def given_the_plot(self, rng: np.random.Generator) -> Array:
        """Draw the predictors given the response, from the normal that those derivatives give."""
        _, slope, curvature = (each * self.seen[:, None] for each in self.marginalised)
        variance = np.maximum(self.variance * (1 - self.variance * curvature), 0)
        return np.asarray(self.mean + self.variance * slope + np.sqrt(variance) * rng.standard_normal(self.mean.shape))

    def pointwise(self, rng: np.random.Generator) -> Pointwise:
        terms = self.pointwise_at(self.given_the_plot(rng))
        return replace(terms, log_likelihood=self.marginalised[0] * self.seen[:, None])

    def pointwise_at(self, eta: Array) -> Pointwise:
        """The terms for these draws of the predictors, with a log likelihood that is conditional on them too."""
        plots = self.plots
        parameters = self.parameters
        likelihood = self.likelihood
        logs = likelihood.by_plot(eta, None, parameters)[0]
        mean_parameters = parameters.mean(axis=1, keepdims=True)
        at_mean = -2 * likelihood.by_plot(eta.mean(axis=2, keepdims=True), None, mean_parameters)[0][:, 0]
        sizes = plots.trials[:, None]
        if plots.noise is not None:
            parameters, ratios = plots.noise.split(parameters)
            sizes = plots.noise.precisions(ratios)
        expected, response_variance = self.family.moments(eta, sizes, parameters)
        misfit = np.square(self.family.components(plots.values) - expected.mean(axis=2)).sum(axis=0)
        penalty = (response_variance.mean(axis=2) + expected.var(axis=2)).sum(axis=0)
        return Pointwise(logs, -2 * logs.mean(axis=1), at_mean, misfit, penalty).only(self.seen)


@dataclass(frozen=True)
class LinkedBlock(PlotBlock):
    outcomes: Sequence[LinkedOutcome]

    @property
    def log_likelihood(self) -> Array:
        return np.sum([outcome.marginalised[0] * outcome.seen[:, None] for outcome in self.outcomes], axis=0)

    def given_all(self, rng: np.random.Generator) -> Array:
        return np.concatenate([outcome.given_the_plot(rng) for outcome in self.outcomes])

    def pointwise(self, rng: np.random.Generator) -> Pointwise:
        first, *others = (outcome.pointwise(rng) for outcome in self.outcomes)
        return sum(others, first)
