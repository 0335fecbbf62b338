"""The Poisson family: counts, in proportion to an exposure such as a plot's area."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy.special import digamma, gammaincc, gammaln, polygamma

from ppdist.core.distributions.near_normal import Moments, NearNormal
from ppdist.core.jit import Array
from ppdist.core.likelihoods import densities
from ppdist.model.families.counting import COUNT, DrawnCounts, check_counts, refuse_all_zeros
from ppdist.model.families.family import Family, ResponseTable
from ppdist.model.families.likelihood import Likelihood, WithoutDispersion, constraints_of, expand_density
from ppdist.model.families.link_family import LinkFamily
from ppdist.model.families.links import LINKS
from ppdist.model.families.marginals import Marginal
from ppdist.model.families.noisy import Noisy, whole_values
from ppdist.model.families.quantity import OBSERVATION, Converter, FamilyDraws, Quantity, Sample, SiteFacts
from ppdist.model.formula.parsing import Formula
from ppdist.model.observed import Observed

RATE = "rate"
TABULATED_COUNTS = whole_values(1e12)  # a thousand times the largest count that a plot may have


@dataclass(frozen=True)
class Poisson(LinkFamily):
    """The exposure is no field of the family, because it becomes an offset in the formula."""

    name: ClassVar[str] = "poisson"
    links: ClassVar[tuple[str, ...]] = ("log",)
    options: ClassVar[tuple[str, ...]] = ("exposure",)
    is_continuous: ClassVar[bool] = False
    offered: ClassVar[tuple[str, ...]] = (COUNT, RATE)
    expectation: ClassVar[str] = COUNT
    observation: ClassVar[str] = COUNT

    def above_zero(self, formulas: Sequence[Formula]) -> Family:
        from ppdist.model.families.truncated import TruncatedPoisson  # which extends this family

        return TruncatedPoisson(self.link)

    def check_response(self, table: ResponseTable, name: str, values: Array, trials: Array) -> None:
        check_counts(table, name, values, "For a density, give the count and its `exposure=`.")

    def fitted_to(self, table: ResponseTable, formula: Formula, values: Array, trials: Array) -> Self:
        self.check_response(table, formula.outcome, values, trials)
        refuse_all_zeros(table, formula.outcome, values)
        return self

    def roughly_linear(self, outcome: Observed) -> Array:
        return np.asarray(np.log(outcome.values + 0.5) - outcome.offset)

    def stabilised(self, outcome: Observed) -> Array:
        return np.asarray(np.sqrt(outcome.values / np.exp(outcome.offset)))

    def ranges(self, values: Array, outcome: Observed) -> dict[str, Array]:
        return {"value": values, RATE: values / np.exp(outcome.offset)}

    def likelihood(self, values: Array, trials: Array) -> Likelihood:
        return PoissonLikelihood(values, trials)

    def moments(self, eta: Array, trials: Array, parameters: Array) -> tuple[Array, Array]:
        mean = self.mean_at(eta)
        return mean, mean

    @property
    def quantities(self) -> Sequence[Quantity]:
        rate = "the expected count for one unit of exposure"
        return (
            Quantity(COUNT, "a new count", self.counts, self.count_marginal, uses_noise=True, alternative=RATE),
            Quantity(RATE, rate, self.inverse_link, self.inverse_link_marginal, uses_offset=False, scale=RATE),
            Quantity(
                OBSERVATION,
                "a new observation",
                self._densities,
                same_mean_as=RATE,
                uses_offset=False,
                uses_area=True,
                uses_noise=True,
                scale=RATE,
            ),
        )

    @property
    def expectation_of_one(self) -> Quantity:
        return self.quantity(RATE)

    def counts(self, draws: FamilyDraws) -> Converter:
        return DrawnCounts(LINKS[self.link], draws)

    def count_marginal(self, draws: FamilyDraws, outcome: int) -> Marginal:
        return PoissonMarginal(LINKS[self.link], draws.parameters[outcome])

    def _densities(self, draws: FamilyDraws) -> Converter:
        return _Densities(self.counts(draws))

    def summed_quantity(self, wanted: str | None, *, has_derived: bool) -> str:
        """A total counts the individuals in each pixel's area. A function of rates stays as in their map."""
        if wanted not in (None, COUNT):
            return str(wanted)
        return RATE if has_derived else OBSERVATION


@dataclass(frozen=True)
class PoissonLikelihood(WithoutDispersion):
    def terms(self, eta: Array, variance: Array | None, values: Array, trials: Array, parameters: Array) -> Array:
        return expand_density(densities.POISSON, eta, variance, values)

    def constants(self, values: Array, trials: Array, parameters: Array) -> Array:
        return np.asarray(-gammaln(values + 1))

    def rough_predictors(self) -> Array:
        return np.asarray(np.log(self.values + 0.5)[None])

    def separation_constraints(self) -> Array:
        return constraints_of(up=self.values > 0, down=self.values >= 0)


class PoissonMarginal(Noisy):
    """A count is at most y if a gamma variable of the shape y + 1 exceeds its rate. Its log is the threshold."""

    is_whole = True

    def moments(self, eta: NearNormal, sizes: Array) -> Moments:
        mean, variance = eta.pooled(self.response.moments(eta))
        return mean, variance + mean

    def conditional_cdf(self, values: Array, eta: Array, size: float) -> Array:
        return np.asarray(gammaincc(values + 1, np.exp(eta)))

    def threshold_moments(self, values: Array, size: float) -> tuple[Array, Array]:
        return digamma(values + 1), polygamma(1, values + 1)

    def tabulated(self, size: float) -> Array:
        return TABULATED_COUNTS


@dataclass(frozen=True)
class _Densities:
    """Draws the count in each pixel's area, and gives it for one unit of area."""

    counts: Converter

    def __call__(self, linear: Array, sites: SiteFacts) -> Sample:
        areas = sites.sizes[:, None].astype(linear.dtype)
        return Sample(self.counts(linear + np.log(areas), sites).values / areas)
