"""The beta family: shares, such as cover, between 0 and a stated scale.

Between its ends, the share has a beta distribution with the mean μ = expit(η) and the precision 1 / dispersion. Where
plots lie exactly at an end, that end has a probability of its own, which follows the same η. This is the ordered beta
regression of Kubinec (2023):

    odds of 0 = zero_odds × exp(-η)        odds of the scale = full_odds × exp(η)
"""

import functools
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import betainc, expit, gammaln, logit

from ppdist.core.distributions.near_normal import Moments, NearNormal
from ppdist.core.distributions.quadrature import bent_moments
from ppdist.core.jit import Array
from ppdist.core.likelihoods import densities
from ppdist.errors import InputError
from ppdist.model.families.binomial import uniforms
from ppdist.model.families.family import ResponseTable
from ppdist.model.families.likelihood import Likelihood, OnePredictor, constraints_of, expand_density
from ppdist.model.families.link_family import LinkFamily
from ppdist.model.families.links import LINKS
from ppdist.model.families.marginals import Increasing, Marginal
from ppdist.model.families.noisy import Noisy
from ppdist.model.families.parameter import DISPERSION, Parameter
from ppdist.model.families.quantity import (
    MEAN,
    OBSERVATION,
    Converter,
    FamilyDraws,
    Quantity,
    Sample,
    SiteFacts,
    log_gammas,
)
from ppdist.model.formula.parsing import Formula
from ppdist.model.formula.responses import Response, scaled
from ppdist.model.observed import Observed

_ZERO_ODDS = Parameter("zero_odds", "LogU(1e-8,1e4)", start=0.05)
_FULL_ODDS = replace(_ZERO_ODDS, name="full_odds")
_FEWEST_INSIDE = 3  # distinct values between the ends, below which nothing tells the dispersion
# The shares that are tabulated, in round steps of their logit, and the margin that gives the ends a finite logit.
_TABULATED = expit(np.arange(-10, 10.1, 0.25))
_MARGIN = 1e-5


class _Shape(NamedTuple):
    """The family's parameters, with the ends' odds as cutpoints on η. An end that no plot has is out of reach."""

    dispersion: Array
    low: Array | float
    high: Array | float

    def masses(self, eta: Array) -> tuple[Array, Array]:
        """The probabilities of 0 and of the scale."""
        return expit(self.low - eta), expit(eta - self.high)

    def mean(self, eta: Array) -> Array:
        """The expected share."""
        at_zero, at_full = self.masses(eta)
        return np.asarray(at_full + (1 - at_zero - at_full) * expit(eta))

    def between_parts(self, eta: Array) -> Array:
        """The variance of the share that comes from choosing among its three parts."""
        at_zero, at_full = self.masses(eta)
        return np.asarray(at_full + (1 - at_zero - at_full) * np.square(expit(eta)) - np.square(self.mean(eta)))

    def within_beta(self, eta: Array) -> Array:
        """The rest of its variance, over dispersion / (1 + dispersion)."""
        at_zero, at_full = self.masses(eta)
        return np.asarray((1 - at_zero - at_full) * expit(eta) * expit(-eta))


@dataclass(frozen=True)
class Beta(LinkFamily):
    scale: float = 1.0  # the greatest possible value
    has_zeros: bool = True  # whether any plot is at each end, once the plots are known
    has_fulls: bool = True

    name: ClassVar[str] = "beta"
    links: ClassVar[tuple[str, ...]] = ("logit",)
    options: ClassVar[tuple[str, ...]] = ("scale",)
    declared_parameters = (DISPERSION, _ZERO_ODDS, _FULL_ODDS)
    has_dispersion: ClassVar[bool] = True
    learns_from_response: ClassVar[bool] = True
    is_continuous: ClassVar[bool] = True
    is_log_concave: ClassVar[bool] = False
    offered: ClassVar[tuple[str, ...]] = (OBSERVATION, MEAN)
    expectation: ClassVar[str] = MEAN

    @classmethod
    def from_options(cls, link: str, options: Mapping[str, Any]) -> Self:
        scale = options.get("scale")
        if scale is None:
            return cls(link)
        if isinstance(scale, bool) or not (isinstance(scale, numbers.Real) and 0 < float(scale) < np.inf):
            raise InputError(f"`scale=` must be the greatest possible value, such as 100, not {scale!r}.")
        return cls(link, float(scale))

    @property
    def arguments(self) -> dict[str, Any]:
        return {"scale": self.scale}

    @property
    def description(self) -> str:
        return f"{super().description}, from 0 to {self.scale:g}"

    @property
    def parameters(self) -> Sequence[Parameter]:
        return [DISPERSION, *[_ZERO_ODDS] * self.has_zeros, *[_FULL_ODDS] * self.has_fulls]

    @property
    def learned(self) -> dict[str, Any]:
        return {"has_zeros": self.has_zeros, "has_fulls": self.has_fulls}

    def with_learned(self, record: Mapping[str, Any]) -> Self:
        return replace(self, has_zeros=record["has_zeros"], has_fulls=record["has_fulls"])

    def above_zero(self, formulas: Sequence[Formula]) -> Self:
        return self

    def check_response(self, table: ResponseTable, name: str, values: Array, trials: Array) -> None:
        invalid = (values < 0) | (values > self.scale)
        if invalid.any():
            remedy = "For percentages, give `scale=100`." if self.scale == 1 else "Correct it, or change `scale=`."
            raise InputError(
                f"{table.where(invalid)}: {name!r} is {values[invalid][0]:g}, but a beta response lies between 0 and "
                f"{self.scale:g}. {remedy} If it marks a gap, leave the cell empty."
            )

    def fitted_to(self, table: ResponseTable, formula: Formula, values: Array, trials: Array) -> Self:
        self.check_response(table, formula.outcome, values, trials)
        if len(np.unique(values[~self.has_mass_at(values)])) < _FEWEST_INSIDE:
            raise InputError(
                f"{table.label}: {formula.outcome!r} has fewer than {_FEWEST_INSIDE} distinct values between 0 and "
                f"{self.scale:g}. Use `family='binomial'` for presence, or `family='ordinal'` for a few classes."
            )
        return replace(self, has_zeros=bool((values == 0).any()), has_fulls=bool((values == self.scale).any()))

    def has_mass_at(self, values: Array) -> Array:
        return np.asarray((values == 0) | (values == self.scale))

    def roughly_linear(self, outcome: Observed) -> Array:
        return outcome.values / self.scale

    def ranges(self, values: Array, outcome: Observed) -> dict[str, Array]:
        return {}

    def likelihood(self, values: Array, trials: Array) -> Likelihood:
        return BetaLikelihood(values, trials, self)

    def shape(self, parameters: Array) -> _Shape:
        low = np.log(parameters[1]) if self.has_zeros else -densities.OPEN_END
        high = -np.log(parameters[-1]) if self.has_fulls else densities.OPEN_END
        return _Shape(parameters[0], low, high)

    def moments(self, eta: Array, trials: Array, parameters: Array) -> tuple[Array, Array]:
        shape = self.shape(parameters)
        variance = shape.between_parts(eta) + shape.within_beta(eta) * shape.dispersion / (trials + shape.dispersion)
        return self.scale * shape.mean(eta), self.scale**2 * variance

    def inverse(self, formula: Formula) -> Response:
        return scaled(LINKS[self.link], self.scale)

    @property
    def quantities(self) -> Sequence[Quantity]:
        observations = functools.partial(_Observations, self)
        # With an end, the mean also depends on that end's odds, which only the draws hold together with η.
        mean_marginal = None if self.has_zeros or self.has_fulls else self._mean_marginal
        return (
            Quantity(OBSERVATION, "a new observation", observations, self._observation_marginal, uses_noise=True),
            Quantity(MEAN, "the mean surface", functools.partial(_Means, self), mean_marginal),
        )

    def _observation_marginal(self, draws: FamilyDraws, outcome: int) -> Marginal:
        return _BetaMarginal(self, draws.parameters[outcome])

    def _mean_marginal(self, draws: FamilyDraws, outcome: int) -> Marginal:
        return Increasing(self.inverse(draws.formulas[outcome]))


@dataclass(frozen=True)
class BetaLikelihood(OnePredictor):
    family: Beta

    def terms(self, eta: Array, variance: Array | None, values: Array, trials: Array, parameters: Array) -> Array:
        shape = self.family.shape(parameters)
        is_zero = values == 0
        is_full = values == self.family.scale
        low = np.where(is_zero, -densities.OPEN_END, np.where(is_full, shape.high, shape.low))
        high = np.where(is_full, densities.OPEN_END, np.where(is_zero, shape.low, shape.high))
        precision = np.where(is_zero | is_full, 0.0, trials / shape.dispersion)
        return expand_density(densities.BETA, eta, variance, low, high, precision, *self._logs(values))

    def constants(self, values: Array, trials: Array, parameters: Array) -> Array:
        """Odds whose product is 1 or more leave no probability between the ends."""
        shape = self.family.shape(parameters)
        with np.errstate(divide="ignore"):
            between = np.log(np.maximum(-np.expm1(shape.low - shape.high), 0))
        inside = between + gammaln(trials / shape.dispersion) - sum(self._logs(values)) - np.log(self.family.scale)
        return np.where(self.family.has_mass_at(values), 0.0, inside)

    def _logs(self, values: Array) -> tuple[Array, Array]:
        """The logs of each share and of the rest. They are not used at the ends."""
        shares = np.where(self.family.has_mass_at(values), 0.5, values / self.family.scale)
        return np.log(shares), np.log1p(-shares)

    def rough_predictors(self) -> Array:
        shares = self.values / self.family.scale
        return np.asarray(logit(0.8 * shares + 0.2 * shares.mean())[None])

    def separation_constraints(self) -> Array:
        return constraints_of(up=self.values > 0, down=self.values < self.family.scale)


@dataclass(frozen=True)
class _Means(Converter):
    family: Beta
    draws: FamilyDraws

    def __call__(self, linear: Array, sites: SiteFacts) -> Sample:
        for values, parameters in zip(linear, self.draws.parameters, strict=True):
            values[:] = self.family.scale * self.family.shape(parameters).mean(values)
        return Sample(linear)


@dataclass(frozen=True)
class _Observations(Converter):
    """Draws an end, or else a beta variable as the share of one of two gamma variables in their sum."""

    family: Beta
    draws: FamilyDraws

    def __call__(self, linear: Array, sites: SiteFacts) -> Sample:
        seed = self.draws.seed
        for j, (values, parameters) in enumerate(zip(linear, self.draws.parameters, strict=True)):
            shape = self.family.shape(parameters)
            precision = 1 / sites.dispersions(shape.dispersion)
            eta = np.clip(values, -30, 30, dtype=np.float64)  # beyond that, the share is at its end anyway
            first = log_gammas(precision * expit(eta), sites.keys, seed, 2 * j)
            second = log_gammas(precision * expit(-eta), sites.keys, seed, 2 * j + 1)
            at_zero, at_full = shape.masses(eta)
            chance = uniforms(values, sites.keys, seed, j)
            shares = np.where(chance < at_zero, 0.0, np.where(1 - chance < at_full, 1.0, expit(first - second)))
            values[:] = self.family.scale * shares
        return Sample(linear)


class _BetaMarginal(Noisy):
    group_count = 5  # fewer than usual, because it has many values to tabulate

    def __init__(self, family: Beta, parameters: Array) -> None:
        super().__init__(scaled(LINKS[family.link], family.scale), parameters)
        self._family = family
        self._shape = family.shape(parameters.mean(axis=1))

    def moments(self, eta: NearNormal, sizes: Array) -> Moments:
        shape = self._shape

        def integrated(function: Callable[[Array], Array]) -> Moments:
            return eta.pooled(bent_moments(lambda values: np.copyto(values, function(values)), 1.0, eta))

        family = self._family
        if family.has_zeros or family.has_fulls:
            mean, variance = integrated(shape.mean)
            variance = variance + integrated(shape.between_parts)[0]
            within_beta = integrated(shape.within_beta)[0]
        else:
            mean, variance = eta.pooled(LINKS[family.link].moments(eta))
            within_beta = np.maximum(mean * (1 - mean) - variance, 0)
        variance = variance + within_beta * shape.dispersion / (sizes + shape.dispersion)
        return family.scale * mean, family.scale**2 * variance

    def conditional_cdf(self, values: Array, eta: Array, size: float) -> Array:
        cdfs = []
        eta = np.clip(eta, -200, 200)
        for shape in map(self._family.shape, self.groups):
            at_zero, at_full = shape.masses(eta)
            precision = size / shape.dispersion
            inside = betainc(precision * expit(eta), precision * expit(-eta), values / self._family.scale)
            cdfs.append(at_zero + (1 - at_zero - at_full) * inside)
        return np.asarray(np.mean(cdfs, axis=0))

    def tabulated(self, size: float) -> Array:
        return self._family.scale * (np.append(0.0, _TABULATED) if self._family.has_zeros else _TABULATED)

    def beyond(self, last: float) -> float:
        return self._family.scale if self._family.has_fulls else last

    def scaled(self, values: Array, size: float) -> Array:
        return np.asarray(logit(values / self._family.scale + _MARGIN))

    def unscaled(self, scaled: Array, size: float) -> Array:
        return np.asarray(self._family.scale * np.maximum(expit(scaled) - _MARGIN, 0))
