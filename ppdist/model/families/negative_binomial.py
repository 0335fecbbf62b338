"""The negative binomial family: counts with the mean λ and the variance λ + dispersion λ²."""

import functools
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import betaln

from ppdist.core.draws.counts import gamma_table
from ppdist.core.jit import Array
from ppdist.core.likelihoods import densities
from ppdist.model.families.counting import DrawnCounts
from ppdist.model.families.likelihood import Likelihood, expand_density
from ppdist.model.families.links import LINKS
from ppdist.model.families.poisson import Poisson, PoissonLikelihood
from ppdist.model.families.quantity import Converter, FamilyDraws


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
