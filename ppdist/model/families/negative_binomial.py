"""The negative binomial family: counts with the mean λ and the variance λ + dispersion λ²."""

import functools
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import betainc, betaln, expit

from ppdist.core.draws.counts import gamma_table
from ppdist.core.jit import Array
from ppdist.core.likelihoods import densities
from ppdist.model.families.counting import DrawnCounts, log_gamma_moments
from ppdist.model.families.likelihood import Likelihood, expand_density
from ppdist.model.families.links import LINKS
from ppdist.model.families.marginals import Marginal
from ppdist.model.families.poisson import Poisson, PoissonLikelihood, PoissonMarginal
from ppdist.model.families.quantity import Converter, FamilyDraws

_LEAST_DISPERSION = 1e-8  # below it, the incomplete beta function loses its digits, and the counts are Poisson anyway


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    name: ClassVar[str] = "negative_binomial"
    parameters: ClassVar[tuple[str, ...]] = ("dispersion",)

    def likelihood(self, values: Array, trials: Array) -> Likelihood:
        return NegativeBinomialLikelihood(values, trials)

    def moments(self, eta: Array, trials: Array, dispersion: Array) -> tuple[Array, Array]:
        mean = self.mean_at(eta)
        return mean, mean + dispersion * mean**2

    def counts(self, draws: FamilyDraws) -> Converter:
        tables = [gamma_table(dispersion) for dispersion in draws.dispersion]
        return DrawnCounts(LINKS[self.link], draws.dispersion, draws.seed, gamma_tables=tables)

    def count_marginal(self, draws: FamilyDraws, outcome: int) -> Marginal:
        return _NegativeBinomialMarginal(LINKS[self.link], np.maximum(draws.dispersion[outcome], _LEAST_DISPERSION))


class _NegativeBinomialMarginal(PoissonMarginal):
    """The threshold is that of a Poisson count, less the log of the rate's gamma factor."""

    def noise_variance(self, mean: Array, mean_square: Array) -> Array:
        return mean + float(self.dispersions.mean()) * mean_square

    def conditional_cdf(self, values: Array, eta: Array, trials: float) -> Array:
        cdfs = [
            betainc(1 / dispersion, values + 1, expit(-eta - np.log(dispersion))) for dispersion in self.dispersions
        ]
        return np.asarray(np.mean(cdfs, axis=0))

    def threshold_moments(self, values: Array, trials: float) -> tuple[Array, Array]:
        mean, variance = super().threshold_moments(values, trials)
        factor_mean, factor_variance = log_gamma_moments(self.dispersions)
        return mean - factor_mean, variance + factor_variance


@dataclass(frozen=True)
class NegativeBinomialLikelihood(PoissonLikelihood):
    """As a function of η, this is the logit likelihood of y successes before 1 / dispersion failures."""

    def terms(self, eta: Array, variance: Array | None, values: Array, trials: Array, dispersion: Array) -> Array:
        failures = 1 / dispersion
        return expand_density(densities.LOGIT, eta - np.log(failures), variance, values, values + failures)

    def constants(self, values: Array, trials: Array, dispersion: Array) -> Array:
        """The log of the binomial coefficient. The beta function keeps its digits when the dispersion is tiny."""
        positive = np.maximum(values, 1)
        return np.where(values > 0, -(np.log(positive) + betaln(positive, 1 / dispersion)), 0.0)

    def total_constant(self, dispersion: Array) -> float:
        counts, repeats = self._distinct_counts
        return float(repeats @ self.constants(counts, counts, dispersion))

    @functools.cached_property
    def _distinct_counts(self) -> tuple[Array, Array]:
        """The distinct counts above zero, of which there are few, and how many plots have each."""
        return np.unique(self.values[self.values > 0], return_counts=True)
