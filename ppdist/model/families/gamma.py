"""The gamma family: positive, skewed measurements with the mean μ = exp(η) and the variance dispersion × μ²."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy.special import gammainc, gammaln

from ppdist.core.distributions.near_normal import Moments, NearNormal
from ppdist.core.jit import Array
from ppdist.core.likelihoods import densities
from ppdist.errors import InputError
from ppdist.model.families.counting import GammaFactors, log_gamma_moments
from ppdist.model.families.family import ResponseTable
from ppdist.model.families.likelihood import Likelihood, OnePredictor, expand_density
from ppdist.model.families.link_family import LinkFamily
from ppdist.model.families.marginals import Marginal
from ppdist.model.families.noisy import Noisy
from ppdist.model.families.parameter import DISPERSION
from ppdist.model.families.quantity import MEAN, OBSERVATION, Converter, FamilyDraws, Quantity, Sample, SiteFacts
from ppdist.model.formula.parsing import Formula
from ppdist.model.observed import Observed


@dataclass(frozen=True)
class Gamma(LinkFamily):
    """The dispersion is the squared coefficient of variation, and one over the gamma distribution's shape."""

    name: ClassVar[str] = "gamma"
    links: ClassVar[tuple[str, ...]] = ("log",)
    declared_parameters = (DISPERSION,)
    has_dispersion: ClassVar[bool] = True
    is_continuous: ClassVar[bool] = True
    offered: ClassVar[tuple[str, ...]] = (OBSERVATION, MEAN)
    expectation: ClassVar[str] = MEAN

    def check_response(self, table: ResponseTable, name: str, values: Array, trials: Array) -> None:
        invalid = values <= 0
        if invalid.any():
            raise InputError(
                f"{table.where(invalid)}: {name!r} is {values[invalid][0]:g}, but a gamma response must be above 0. "
                f"If that marks a gap, leave the cell empty. For true zeros, add `zeros=True`, or use "
                "`family='tweedie'`."
            )

    def fitted_to(self, table: ResponseTable, formula: Formula, values: Array, trials: Array) -> Self:
        self.check_response(table, formula.outcome, values, trials)
        self.refuse_constant(table, formula.outcome, values)
        return self

    def above_zero(self, formulas: Sequence[Formula]) -> Self:
        return self

    def roughly_linear(self, outcome: Observed) -> Array:
        return np.asarray(np.log(outcome.values) - outcome.offset)

    def stabilised(self, outcome: Observed) -> Array:
        return self.roughly_linear(outcome)

    def likelihood(self, values: Array, trials: Array) -> Likelihood:
        return GammaLikelihood(values, trials)

    def moments(self, eta: Array, trials: Array, parameters: Array) -> tuple[Array, Array]:
        mean = self.mean_at(eta)
        return mean, parameters[0] / trials * mean**2

    @property
    def quantities(self) -> Sequence[Quantity]:
        return (
            Quantity(OBSERVATION, "a new observation", self._observations, self._observation_marginal, uses_noise=True),
            Quantity(MEAN, "the mean surface", self.inverse_link, self.inverse_link_marginal),
        )

    def _observations(self, draws: FamilyDraws) -> Converter:
        return _Observations(self.inverse_link(draws), GammaFactors.of_each(draws))

    def _observation_marginal(self, draws: FamilyDraws, outcome: int) -> Marginal:
        return _GammaMarginal(self.inverse(draws.formulas[outcome]), draws.parameters[outcome])


@dataclass(frozen=True)
class GammaLikelihood(OnePredictor):
    """With the shape k and u = log(k y) - η, the log density is k u - exp(u) - log y - log Γ(k).

    Its first two terms are the Poisson kernel of the count k at the predictor u, so that compiled density serves.
    """

    def terms(self, eta: Array, variance: Array | None, values: Array, trials: Array, parameters: Array) -> Array:
        shape = trials / parameters[0]
        terms = expand_density(densities.POISSON, np.log(shape * values) - eta, variance, shape)
        terms[1] *= -1  # u falls as η rises
        return terms

    def constants(self, values: Array, trials: Array, parameters: Array) -> Array:
        return np.asarray(-np.log(values) - gammaln(trials / parameters[0]))

    def rough_predictors(self) -> Array:
        """Each value is pulled half-way to the mean, because a value near zero says little of its own mean."""
        return np.asarray(np.log((self.values + self.values.mean()) / 2)[None])


@dataclass(frozen=True)
class _Observations:
    """Multiplies each outcome's mean by a gamma variable with mean 1."""

    means: Converter
    factors: Sequence[GammaFactors]  # one for each outcome

    def __call__(self, linear: Array, sites: SiteFacts) -> Sample:
        values = self.means(linear, sites).values
        for own, factors in zip(values, self.factors, strict=True):
            own *= factors(own, sites)
        return Sample(values)


class _GammaMarginal(Noisy):
    """The threshold of y is log y, less the log of the gamma factor. So two values far apart tabulate them all."""

    def moments(self, eta: NearNormal, sizes: Array) -> Moments:
        mean, variance = eta.pooled(self.response.moments(eta))
        return mean, variance + self.groups.mean() / sizes * (variance + np.square(mean))

    def conditional_cdf(self, values: Array, eta: Array, size: float) -> Array:
        factors = np.exp(np.log(values) - eta)
        return np.asarray(np.mean([gammainc(shape, shape * factors) for shape in size / self.groups], axis=0))

    def threshold_moments(self, values: Array, size: float) -> Moments:
        mean, variance = log_gamma_moments(self.groups / size)
        return np.log(values) - mean, np.full(len(values), variance)

    def tabulated(self, size: float) -> Array:
        return np.array([1e-36, 1e36])
