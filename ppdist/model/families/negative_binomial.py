"""The negative binomial family: counts with the mean λ and the variance λ + dispersion λ²."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import betainc, betaln, expit

from ppdist.core.distributions.near_normal import Moments, NearNormal
from ppdist.core.jit import Array
from ppdist.core.likelihoods import densities
from ppdist.model.families.counting import DrawnCounts, GammaFactors, log_gamma_moments
from ppdist.model.families.family import Family
from ppdist.model.families.likelihood import Likelihood, expand_density
from ppdist.model.families.links import LINKS
from ppdist.model.families.marginals import Marginal
from ppdist.model.families.parameter import DISPERSION
from ppdist.model.families.poisson import Poisson, PoissonLikelihood, PoissonMarginal
from ppdist.model.families.quantity import Converter, FamilyDraws
from ppdist.model.formula.parsing import Formula

LEAST_DISPERSION = 1e-8  # below it, the incomplete beta function loses its digits, and the counts are Poisson anyway


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    name: ClassVar[str] = "negative_binomial"
    declared_parameters = (DISPERSION,)
    has_dispersion: ClassVar[bool] = True

    def above_zero(self, formulas: Sequence[Formula]) -> Family:
        from ppdist.model.families.truncated import TruncatedNegativeBinomial  # which extends this family

        return TruncatedNegativeBinomial(self.link)

    def likelihood(self, values: Array, trials: Array) -> Likelihood:
        return NegativeBinomialLikelihood(values, trials)

    def moments(self, eta: Array, trials: Array, parameters: Array) -> tuple[Array, Array]:
        mean = self.mean_at(eta)
        return mean, mean + parameters[0] / trials * mean**2

    def counts(self, draws: FamilyDraws) -> Converter:
        return DrawnCounts(LINKS[self.link], draws, gamma_factors=GammaFactors.of_each(draws))

    def count_marginal(self, draws: FamilyDraws, outcome: int) -> Marginal:
        return _NegativeBinomialMarginal(LINKS[self.link], np.maximum(draws.parameters[outcome], LEAST_DISPERSION))


class _NegativeBinomialMarginal(PoissonMarginal):
    """The threshold is that of a Poisson count, less the log of the rate's gamma factor."""

    def moments(self, eta: NearNormal, sizes: Array) -> Moments:
        mean, variance = eta.pooled(self.response.moments(eta))
        return mean, variance + mean + self.groups.mean() / sizes * (variance + np.square(mean))

    def conditional_cdf(self, values: Array, eta: Array, size: float) -> Array:
        cdfs = [betainc(shape, values + 1, expit(np.log(shape) - eta)) for shape in size / self.groups]
        return np.asarray(np.mean(cdfs, axis=0))

    def threshold_moments(self, values: Array, size: float) -> Moments:
        mean, variance = super().threshold_moments(values, size)
        factor_mean, factor_variance = log_gamma_moments(self.groups / size)
        return mean - factor_mean, variance + factor_variance


@dataclass(frozen=True)
class NegativeBinomialLikelihood(PoissonLikelihood):
    """As a function of η, this is the logit likelihood of y successes before 1 / dispersion failures."""

    density: ClassVar[int] = densities.LOGIT

    def terms(self, eta: Array, variance: Array | None, values: Array, trials: Array, parameters: Array) -> Array:
        failures = trials / parameters[0]
        return expand_density(self.density, eta - np.log(failures), variance, values, values + failures)

    def constants(self, values: Array, trials: Array, parameters: Array) -> Array:
        """The log of the binomial coefficient. The beta function keeps its digits when the dispersion is tiny."""
        positive = np.maximum(values, 1)
        return np.where(values > 0, -(np.log(positive) + betaln(positive, trials / parameters[0])), 0.0)

    def total_constant(self, parameters: Array) -> float:
        if np.ptp(self.trials):
            return float(self.constants(self.values, self.trials, parameters).sum())
        counts, repeats = self._distinct_counts
        return float(repeats @ self.constants(counts, self.trials[:1], parameters))

    @functools.cached_property
    def _distinct_counts(self) -> tuple[Array, Array]:
        """The distinct counts above zero, of which there are few, and how many plots have each."""
        return np.unique(self.values[self.values > 0], return_counts=True)
