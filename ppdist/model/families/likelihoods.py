"""The likelihoods of the families that are not Gaussian.

Each takes the mean of its k linear predictors at every plot, and the variance that the knots miss there. That part
of the process is independent from plot to plot, so it is integrated out here, and inference never sees it.
"""

import functools
import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import betaln, gammaln, log_softmax, logit, ndtri

from ppdist.core.jit import Array
from ppdist.core.likelihoods import densities, marginalised, marginalised_classes
from ppdist.model.families.family import Family


@dataclass(frozen=True)
class Expansion:
    """A log likelihood to second order in the predictors' means."""

    value: float
    slope: Array  # (k, n)
    curvature: Array  # (k, k, n): minus the second derivatives


class Expander(Protocol):
    def __call__(self, mean: Array, variance: Array | None, dispersion: Array) -> Expansion:
        """`mean` and `variance` are (k, n). `dispersion` has a value for each outcome, if the family has one."""


class Likelihood(Expander, Protocol):
    """Of one outcome."""

    def rough_predictors(self) -> Array:
        """(k, n) values near each plot's own best, to start from."""

    def pulls(self) -> Array:
        """Rows of (plot, a, b), for each way in which a plot's likelihood would vanish as η_a - η_b falls.

        Predictors count from 1 here, and η_0 is zero.
        """


def _expand(density: int, mean: Array, variance: Array | None, counts: Array, trials: Array) -> Array:
    terms = np.empty((3, len(counts)))
    if variance is None:
        densities.expand(density, mean[0], counts, trials, terms)
    else:
        marginalised.expand(density, mean[0], variance[0], counts, trials, terms)
    return terms


def _expansion(terms: Array, constant: float) -> Expansion:
    return Expansion(float(terms[0].sum()) + constant, terms[1][None], terms[2][None, None])


def _count_pulls(up: Array, down: Array) -> Array:
    rows = [np.flatnonzero(flags)[:, None] * [1, 0, 0] + way for flags, way in ((up, [0, 1, 0]), (down, [0, 0, 1]))]
    return np.vstack(rows)


@dataclass(frozen=True)
class Binomial:
    counts: Array
    trials: Array
    probit: bool

    def __call__(self, mean: Array, variance: Array | None, dispersion: Array) -> Expansion:
        if self.probit and variance is not None and (self.trials == 1).all():  # E Φ(μ + δ) = Φ(μ / sqrt(1 + v))
            shrinking = (1 + variance[0]) ** -0.5
            terms = _expand(densities.PROBIT, mean * shrinking, None, self.counts, self.trials)
            return _expansion(terms * [np.ones_like(shrinking), shrinking, shrinking**2], 0.0)
        density = densities.PROBIT if self.probit else densities.LOGIT
        return _expansion(_expand(density, mean, variance, self.counts, self.trials), self._constant)

    @functools.cached_property
    def _constant(self) -> float:
        return -float((np.log1p(self.trials) + betaln(self.counts + 1, self.trials - self.counts + 1)).sum())

    def rough_predictors(self) -> Array:
        return (ndtri if self.probit else logit)((self.counts + 0.5) / (self.trials + 1))[None]

    def pulls(self) -> Array:
        return _count_pulls(self.counts > 0, self.counts < self.trials)


@dataclass(frozen=True)
class Poisson:
    counts: Array

    def __call__(self, mean: Array, variance: Array | None, dispersion: Array) -> Expansion:
        return _expansion(_expand(densities.POISSON, mean, variance, self.counts, self.counts), self._constant)

    @functools.cached_property
    def _constant(self) -> float:
        return -float(gammaln(self.counts + 1).sum())

    def rough_predictors(self) -> Array:
        return np.log(self.counts + 0.5)[None]

    def pulls(self) -> Array:
        return _count_pulls(self.counts > 0, self.counts >= 0)


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """With mean λ and variance λ + dispersion λ². In η it is a logit of y successes before 1 / dispersion failures."""

    def __call__(self, mean: Array, variance: Array | None, dispersion: Array) -> Expansion:
        failures, (counts, repeats) = 1 / dispersion[0], self._distinct
        terms = _expand(densities.LOGIT, mean - math.log(failures), variance, self.counts, self.counts + failures)
        return _expansion(terms, -float(repeats @ (np.log(counts) + betaln(counts, failures))))

    @functools.cached_property
    def _distinct(self) -> tuple[Array, Array]:
        return np.unique(self.counts[self.counts > 0], return_counts=True)


@dataclass(frozen=True)
class Multinomial:
    classes: Array  # of each plot: 0 for the baseline, and else its predictor's number, from 1
    predictors: int

    def __call__(self, mean: Array, variance: Array | None, dispersion: Array) -> Expansion:
        if variance is None:
            logs = log_softmax(np.vstack([np.zeros(mean.shape[1]), mean]), axis=0)
            shares = np.exp(logs[1:])
            curvature = shares[:, None] * (np.eye(len(mean))[:, :, None] - shares)
            return Expansion(
                float(np.take_along_axis(logs, self.classes[None], 0).sum()), self._seen - shares, curvature
            )
        if not (variance.max() < marginalised_classes.WIDEST**2 and np.isfinite(mean).all()):
            raise FloatingPointError("beyond the table")
        slope, curvature = np.empty(mean.shape), np.zeros((len(mean), *mean.shape))
        logs = marginalised_classes.expand(
            marginalised_classes.table(), mean, np.sqrt(variance), self.classes, slope, curvature
        )
        curvature = np.where(np.tri(len(mean))[..., None], curvature, curvature.swapaxes(0, 1))
        return Expansion(float(logs.sum()), slope, curvature)

    @functools.cached_property
    def _seen(self) -> Array:
        return 1.0 * (self.classes == np.arange(1, self.predictors + 1)[:, None])

    def rough_predictors(self) -> Array:
        counts = np.bincount(self.classes)
        return np.repeat(np.log(counts[1:, None] / counts[0]), len(self.classes), axis=1)

    def pulls(self) -> Array:
        plots, others = np.nonzero(self.classes[:, None] != np.arange(self.predictors + 1))
        return np.column_stack([plots, self.classes[plots], others])


@dataclass(frozen=True)
class Several:
    """Outcomes of one family, each seen at some of the plots."""

    outcomes: list[Likelihood]
    seen: Array  # (k, n)

    def __call__(self, mean: Array, variance: Array | None, dispersion: Array) -> Expansion:
        value, slope, curvature = 0.0, np.zeros(mean.shape), np.zeros((len(mean), *mean.shape))
        for j, (likelihood, seen) in enumerate(zip(self.outcomes, self.seen, strict=True)):
            noise = None if variance is None else variance[j, seen][None]
            own = likelihood(mean[j, seen][None], noise, dispersion[j : j + 1])
            value, slope[j, seen], curvature[j, j, seen] = value + own.value, own.slope[0], own.curvature[0, 0]
        return Expansion(value, slope, curvature)


def likelihood_of(family: Family, observed: Array, trials: Array) -> Likelihood:
    """`observed` holds counts, or the positions of classes in `family.classes`."""
    if family.has_classes:
        order = [family.baseline, *family.compared]
        classes = np.array([order.index(label) for label in family.classes])[observed]
        return Multinomial(classes, len(order) - 1) if len(order) > 2 else Binomial(1.0 * classes, trials, False)
    if family.name == "binomial":
        return Binomial(observed, trials, family.link == "probit")
    return NegativeBinomial(observed) if "dispersion" in family.parameters else Poisson(observed)
