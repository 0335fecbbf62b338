"""Counts that are known to be above zero, as in the second part of a hurdle model (Mullahy 1986).

The linear predictor is the log of the rate λ that the count would have with its zeros. A Poisson count is treated as a
negative binomial one with hardly any dispersion, except in its likelihood.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy.special import betainc, expit

from ppdist.core.distributions.near_normal import Moments, NearNormal
from ppdist.core.distributions.quadrature import growing_moments
from ppdist.core.draws import counts, noise
from ppdist.core.jit import Array
from ppdist.core.likelihoods import densities
from ppdist.errors import InputError
from ppdist.model.families.binomial import uniforms
from ppdist.model.families.counting import COUNT
from ppdist.model.families.family import ResponseTable
from ppdist.model.families.likelihood import Likelihood, constraints_of, expand_density
from ppdist.model.families.links import LARGEST_EXPONENT, LINKS
from ppdist.model.families.marginals import Marginal
from ppdist.model.families.negative_binomial import LEAST_DISPERSION, NegativeBinomial, NegativeBinomialLikelihood
from ppdist.model.families.noisy import Noisy
from ppdist.model.families.poisson import TABULATED_COUNTS, Poisson, PoissonLikelihood
from ppdist.model.families.quantity import (
    MEAN,
    Converter,
    FamilyDraws,
    Quantity,
    Sample,
    SiteFacts,
    log_gammas,
    normal_scores,
)
from ppdist.model.formula.parsing import Formula
from ppdist.model.observed import Observed


@dataclass(frozen=True)
class TruncatedPoisson(Poisson):
    form: ClassVar[str] = "truncated"
    offered: ClassVar[tuple[str, ...]] = (COUNT, MEAN)
    expectation: ClassVar[str] = MEAN

    @property
    def description(self) -> str:
        return f"truncated {super().description}"

    def fitted_to(self, table: ResponseTable, formula: Formula, values: Array, trials: Array) -> Self:
        self.check_response(table, formula.outcome, values, trials)
        if (values == 1).all():
            raise InputError(f"{table.label}: {formula.outcome!r} is never above 1. Use `family='binomial'`.")
        return self

    def ranges(self, values: Array, outcome: Observed) -> dict[str, Array]:
        return {"value": values}

    def likelihood(self, values: Array, trials: Array) -> Likelihood:
        return _TruncatedPoissonLikelihood(values, trials)

    def moments(self, eta: Array, trials: Array, parameters: Array) -> tuple[Array, Array]:
        dispersion = _dispersion(parameters) / trials
        return _mean(eta, dispersion), _variance(eta, dispersion)

    @property
    def quantities(self) -> Sequence[Quantity]:
        return (
            Quantity(COUNT, "a new count", _Counts, _count_marginal, uses_noise=True),
            Quantity(MEAN, "the expected count", _Means, uses_noise=True),
        )

    @property
    def expectation_of_one(self) -> Quantity:
        return self.quantity(MEAN)


@dataclass(frozen=True)
class TruncatedNegativeBinomial(TruncatedPoisson, NegativeBinomial):
    is_log_concave: ClassVar[bool] = False

    def likelihood(self, values: Array, trials: Array) -> Likelihood:
        return _TruncatedNegativeBinomialLikelihood(values, trials)


@dataclass(frozen=True)
class _TruncatedPoissonLikelihood(PoissonLikelihood):
    def terms(self, eta: Array, variance: Array | None, values: Array, trials: Array, parameters: Array) -> Array:
        return expand_density(densities.TRUNCATED_POISSON, eta, variance, values)

    def separation_constraints(self) -> Array:
        """A count of 1 is ever more likely as the rate falls."""
        return constraints_of(up=self.values > 1, down=self.values >= 1)


@dataclass(frozen=True)
class _TruncatedNegativeBinomialLikelihood(NegativeBinomialLikelihood, _TruncatedPoissonLikelihood):
    density: ClassVar[int] = densities.TRUNCATED_LOGIT


def _dispersion(parameters: Array) -> Array:
    """The dispersion in each draw, from the family's (parameters, ...) own."""
    return np.asarray(np.maximum(parameters.sum(axis=0), LEAST_DISPERSION))


def _rate(eta: Array) -> Array:
    return np.exp(np.clip(eta, -LARGEST_EXPONENT, LARGEST_EXPONENT, dtype=np.float64))


def _chance_above_zero(rate: Array, dispersion: Array | float) -> Array:
    """The probability that the count would be above zero if it were not truncated."""
    return np.asarray(-np.expm1(-np.log1p(dispersion * rate) / dispersion))


def _mean(eta: Array, dispersion: Array | float) -> Array:
    rate = _rate(eta)
    return rate / _chance_above_zero(rate, dispersion)


def _variance(eta: Array, dispersion: Array | float) -> Array:
    mean = _mean(eta, dispersion)
    return np.asarray(np.maximum(mean * (1 + (1 + dispersion) * _rate(eta) - mean), 0))


@dataclass(frozen=True)
class _Means(Converter):
    draws: FamilyDraws

    def __call__(self, linear: Array, sites: SiteFacts) -> Sample:
        for values, parameters in zip(linear, self.draws.parameters, strict=True):
            values[:] = _mean(values, sites.dispersions(_dispersion(parameters)))
        return Sample(linear)


@dataclass(frozen=True)
class _Counts(Converter):
    """Counts the events of a process in a unit of time: the first, given that there is one, and then all later ones.

    The rate of the process has a gamma factor, which the time of that first event says something of.
    """

    draws: FamilyDraws

    def __call__(self, linear: Array, sites: SiteFacts) -> Sample:
        seed = self.draws.seed
        for j, (values, parameters) in enumerate(zip(linear, self.draws.parameters, strict=True)):
            dispersion = sites.dispersions(_dispersion(parameters))
            rate = _rate(values)
            level = uniforms(rate, sites.keys, seed, 2 * j) * _chance_above_zero(rate, dispersion)
            used = np.minimum(np.expm1(-dispersion * np.log1p(-level)) / dispersion, rate)  # the rate × the first time
            shapes = np.broadcast_to(1 / dispersion + 1, rate.shape)
            later = (rate - used) * np.exp(log_gammas(shapes, sites.keys, seed, j)) / (1 / dispersion + used)
            scores = normal_scores(later, sites.keys, seed, noise.COUNT, 2 * j + 1)
            counts.draw_counts(later, np.empty(0), scores)
            values[:] = 1 + later
        return Sample(linear)


def _count_marginal(draws: FamilyDraws, outcome: int) -> Marginal:
    return _TruncatedMarginal(LINKS["log"], _dispersion(draws.parameters[outcome])[None])


class _TruncatedMarginal(Noisy):
    is_whole = True
    group_count = 5  # fewer than usual, because its thresholds are found by a search

    def moments(self, eta: NearNormal, sizes: Array) -> Moments:
        moments = np.zeros((2, len(sizes)))
        for size, members, weights in self.nodes(sizes):
            at_members = eta.take(members)
            dispersion = float(self.groups.mean()) / size
            (mean, between), (within, _) = (
                at_members.pooled(growing_moments(functools.partial(_overwrite, function, dispersion), at_members))
                for function in (_mean, _variance)
            )
            moments[:, members] += weights * np.array([mean, between + within])
        return moments[0], moments[1]

    def conditional_cdf(self, values: Array, eta: Array, size: float) -> Array:
        rate = _rate(eta)
        cdfs = []
        for dispersion in self.groups[:, 0] / size:
            above = betainc(values + 1, 1 / dispersion, expit(np.log(rate * dispersion)))
            cdfs.append(1 - above / _chance_above_zero(rate, dispersion))
        return np.asarray(np.mean(cdfs, axis=0))

    def tabulated(self, size: float) -> Array:
        return TABULATED_COUNTS[(TABULATED_COUNTS > 0) & (TABULATED_COUNTS < 1 / LEAST_DISPERSION / 100)]


def _overwrite(function: Callable[[Array, float], Array], dispersion: float, eta: Array) -> None:
    eta[:] = function(eta, dispersion)
