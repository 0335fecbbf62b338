"""The likelihood of a family that is not conjugate, as inference sees it.

A likelihood takes the mean of its linear predictors at every plot, and the variance that the knots miss there. That
part of the process is independent from plot to plot, so it is integrated out here, and inference never sees it.
"""

import abc
import functools
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ppdist.core.jit import Array
from ppdist.core.likelihoods import densities, marginalised
from ppdist.model.observed import PlotNoise


@dataclass(frozen=True)
class Expansion:
    """A log likelihood of n plots, to second order in the means of their k linear predictors."""

    value: float
    slope: Array  # (k, n)
    curvature: Array  # (k, k, n): minus the second derivatives


class Expander(Protocol):
    def __call__(self, mean: Array, variance: Array | None, parameters: Array) -> Expansion:
        """Expand the log likelihood of all plots. `mean` and `variance` are (k, n).

        `parameters` holds the family's own, and then any of unequal noise, outcome by outcome.
        """


class Likelihood(Expander, Protocol):
    """The likelihood of one outcome."""

    def by_plot(self, mean: Array, variance: Array | None, parameters: Array) -> tuple[Array, Array, Array]:
        """Each plot's log likelihood, and its slope and curvature by each predictor, under each of several draws.

        `mean`, `variance`, the slope and the curvature are (k, n, draws). `parameters` is (parameters, draws).
        """

    def rough_predictors(self) -> Array:
        """(k, n) linear predictors near each plot's own best ones, from which a search can start."""

    def separation_constraints(self) -> Array:
        """Rows of (plot, a, b), for each way in which a plot's likelihood would vanish as η_a - η_b falls.

        Predictors count from 1 here, and η_0 is zero. The check for perfect separation needs these.
        """


@dataclass(frozen=True)
class OnePredictor(abc.ABC):
    """The base of a likelihood in which each plot has one linear predictor."""

    values: Array
    trials: Array  # or in a family with a dispersion the precisions, which `by_plot` also takes as (n, draws)

    @abc.abstractmethod
    def terms(self, eta: Array, variance: Array | None, values: Array, trials: Array, parameters: Array) -> Array:
        """The part of the log density that depends on η, with its slope and its curvature, along a new first axis.

        The other arrays, and each parameter, broadcast to the shape of `eta`.
        `expand_density` computes this for the usual densities.
        """

    @abc.abstractmethod
    def constants(self, values: Array, trials: Array, parameters: Array) -> Array:
        """The rest of the log density."""

    def total_constant(self, parameters: Array) -> float:
        """The sum of `constants` over the plots. Every evaluation needs it, so a family may have a quicker way."""
        return float(self.constants(self.values, self.trials, parameters).sum())

    @abc.abstractmethod
    def rough_predictors(self) -> Array: ...

    def separation_constraints(self) -> Array:
        """By default, every plot's likelihood vanishes in both directions, so that there is no separation."""
        every_plot = np.ones(len(self.values), dtype=bool)
        return constraints_of(up=every_plot, down=every_plot)

    def __call__(self, mean: Array, variance: Array | None, parameters: Array) -> Expansion:
        own_variance = None if variance is None else variance[0]
        value, slope, curvature = self.terms(mean[0], own_variance, self.values, self.trials, parameters)
        # The solver takes no negative weights. Where a density is convex, as at an outlier, it is only slightly so.
        weights = np.maximum(curvature, 0.0)
        return Expansion(float(value.sum()) + self.total_constant(parameters), slope[None], weights[None, None])

    def by_plot(self, mean: Array, variance: Array | None, parameters: Array) -> tuple[Array, Array, Array]:
        own_variance = variance[0] if variance is not None and variance.any() else None
        values = self.values[:, None]
        trials = self.trials.reshape(len(values), -1)
        value, slope, curvature = self.terms(mean[0], own_variance, values, trials, parameters)
        return value + self.constants(values, trials, parameters), slope[None], curvature[None]


@dataclass(frozen=True)
class WithoutDispersion(OnePredictor):
    """The base of a likelihood whose constants depend on no parameter, so that they are summed only once."""

    def total_constant(self, parameters: Array) -> float:
        return self._total_constant

    @functools.cached_property
    def _total_constant(self) -> float:
        return super().total_constant(np.empty(0))


def expand_density(density: int, eta: Array, variance: Array | None, *data: Array | float) -> Array:
    """One of the compiled `densities` with its slope and curvature, with normal noise on η integrated out.

    `variance` is that of the noise, or None if there is none. It and the density's rows of `data` broadcast to the
    shape of `eta`. The result has the shape (3, *eta.shape).
    """
    rows = np.empty((len(data), *eta.shape))
    for row, values in zip(rows, data, strict=True):
        row[:] = values
    terms = np.empty((3, eta.size))
    if variance is None:
        densities.expand(density, eta.ravel(), rows.reshape(len(rows), -1), terms)
    else:
        variances = np.broadcast_to(variance, eta.shape).flatten()
        marginalised.expand(density, eta.ravel(), variances, rows.reshape(len(rows), -1), terms)
    return terms.reshape(3, *eta.shape)


def constraints_of(*, up: Array, down: Array) -> Array:
    """The `separation_constraints` of one predictor, from flags of the plots that pull η up and that pull it down."""
    upward = np.flatnonzero(up)[:, None] * [1, 0, 0] + [0, 1, 0]
    downward = np.flatnonzero(down)[:, None] * [1, 0, 0] + [0, 0, 1]
    return np.vstack([upward, downward])


@dataclass(frozen=True)
class SeveralOutcomes:
    """The joint likelihood of outcomes that are independent given their predictors, and each seen at some plots."""

    outcomes: list[Likelihood]
    seen: Array  # (outcomes, n) flags
    spans: list[slice]  # each outcome's part of the parameters

    def __call__(self, mean: Array, variance: Array | None, parameters: Array) -> Expansion:
        value = 0.0
        slope = np.zeros(mean.shape)
        curvature = np.zeros((len(mean), *mean.shape))
        for j, (likelihood, seen) in enumerate(zip(self.outcomes, self.seen, strict=True)):
            own_variance = None if variance is None else variance[j, seen][None]
            expansion = likelihood(mean[j, seen][None], own_variance, parameters[self.spans[j]])
            value += expansion.value
            slope[j, seen] = expansion.slope[0]
            curvature[j, j, seen] = expansion.curvature[0, 0]
        return Expansion(value, slope, curvature)


@dataclass(frozen=True)
class UnequalNoise:
    """The likelihood of one outcome whose plots differ in their precision, or in known errors of measurement."""

    even: OnePredictor  # the same with equal noise
    noise: PlotNoise

    def __call__(self, mean: Array, variance: Array | None, parameters: Array) -> Expansion:
        likelihood, own = self._given(parameters)
        return likelihood(mean, self._with_errors(variance, mean.shape), own)

    def by_plot(self, mean: Array, variance: Array | None, parameters: Array) -> tuple[Array, Array, Array]:
        likelihood, own = self._given(parameters)
        return likelihood.by_plot(mean, self._with_errors(variance, mean.shape), own)

    def _given(self, parameters: Array) -> tuple[OnePredictor, Array]:
        """The likelihood with the precisions that these parameters give, and the family's own among those."""
        own, ratios = self.noise.split(parameters)
        return replace(self.even, trials=self.noise.precisions(ratios)), own

    def _with_errors(self, variance: Array | None, shape: tuple[int, ...]) -> Array | None:
        """Under an identity link, an error of measurement is one more normal noise on the linear predictor."""
        errors = self.noise.error_variances
        if errors is None:
            return variance
        at_plots = np.broadcast_to(errors.reshape(-1, *[1] * (len(shape) - 2)), shape)
        return at_plots if variance is None else variance + at_plots

    def rough_predictors(self) -> Array:
        return self.even.rough_predictors()

    def separation_constraints(self) -> Array:
        return self.even.separation_constraints()
