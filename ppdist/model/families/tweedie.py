"""The Tweedie family: amounts such as catch or biomass, which are skewed and may be exactly zero.

The mean is μ = exp(η), and the variance is dispersion × μ^power, for a power between 1 and 2. Such an amount is the
sum of a Poisson number of gamma variables (Jørgensen 1987).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import gammainc, gammaln

from ppdist.core.distributions.near_normal import Moments, NearNormal
from ppdist.core.draws import counts, noise
from ppdist.core.jit import Array
from ppdist.core.likelihoods import densities, tweedie
from ppdist.errors import InputError
from ppdist.model.families.counting import refuse_all_zeros
from ppdist.model.families.family import ResponseTable
from ppdist.model.families.likelihood import Likelihood, OnePredictor, constraints_of, expand_density
from ppdist.model.families.link_family import LinkFamily
from ppdist.model.families.links import LINKS
from ppdist.model.families.marginals import Marginal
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
    normal_scores,
)
from ppdist.model.formula.parsing import Formula
from ppdist.model.observed import Observed

# At a power of 1 the density has a spike at each multiple of the dispersion, and at 2 it has no zeros.
_POWER = Parameter("power", "U(1,2)", start=1.5, limits=(1.01, 1.99))
# The dispersion has the units of y^(2 - power), so its prior favours no scale.
_DISPERSION = replace(DISPERSION, prior="LogU(1e-12,1e12)")
# Values are tabulated over this range of multiples of a typical one, in steps of this ratio. All are round numbers.
_TABULATED = np.append(0.0, np.exp(np.arange(np.log(1e-5), np.log(1e5), np.log(1.5))))
_MANY_SUMMANDS = 20.0  # from this mean number on, a shifted gamma distribution is within 0.001 of the sum's
_MOST_SUMMANDS = 50  # that are counted below that mean, which leaves out a probability of 1e-8


@dataclass(frozen=True)
class Tweedie(LinkFamily):
    typical: float = 1.0  # the power of ten that is nearest to the mean of the plots' positive values

    name: ClassVar[str] = "tweedie"
    links: ClassVar[tuple[str, ...]] = ("log",)
    declared_parameters = (_DISPERSION, _POWER)
    has_dispersion: ClassVar[bool] = True
    learns_from_response: ClassVar[bool] = True
    is_continuous: ClassVar[bool] = True
    offered: ClassVar[tuple[str, ...]] = (OBSERVATION, MEAN)
    expectation: ClassVar[str] = MEAN

    @property
    def parameters(self) -> Sequence[Parameter]:
        """The search starts where a typical value has a coefficient of variation of 1."""
        return replace(_DISPERSION, start=self.typical ** (2 - _POWER.start)), _POWER

    @property
    def learned(self) -> dict[str, Any]:
        return {"typical": self.typical}

    def with_learned(self, record: Mapping[str, Any]) -> Self:
        return replace(self, typical=record["typical"])

    def check_response(self, table: ResponseTable, name: str, values: Array, trials: Array) -> None:
        negative = values < 0
        if negative.any():
            raise InputError(
                f"{table.where(negative)}: {name!r} is {values[negative][0]:g}, but a tweedie response cannot be "
                "negative. If that marks a gap, leave the cell empty. Otherwise use the gaussian family."
            )

    def fitted_to(self, table: ResponseTable, formula: Formula, values: Array, trials: Array) -> Self:
        self.check_response(table, formula.outcome, values, trials)
        refuse_all_zeros(table, formula.outcome, values)
        self.refuse_constant(table, formula.outcome, values)
        return replace(self, typical=10.0 ** round(np.log10(values[values > 0].mean())))

    def has_mass_at(self, values: Array) -> Array:
        return np.asarray(values == 0)

    def roughly_linear(self, outcome: Observed) -> Array:
        return np.asarray(np.log(outcome.values + outcome.values.mean() / 10) - outcome.offset)

    def stabilised(self, outcome: Observed) -> Array:
        return np.asarray((outcome.values / np.exp(outcome.offset)) ** 0.25)

    def likelihood(self, values: Array, trials: Array) -> Likelihood:
        return TweedieLikelihood(values, trials)

    def moments(self, eta: Array, trials: Array, parameters: Array) -> tuple[Array, Array]:
        dispersion, power = parameters
        mean = self.mean_at(eta)
        return mean, dispersion / trials * mean**power

    @property
    def quantities(self) -> Sequence[Quantity]:
        return (
            Quantity(OBSERVATION, "a new observation", _Observations, self._observation_marginal, uses_noise=True),
            Quantity(MEAN, "the mean surface", self.inverse_link, self.inverse_link_marginal),
        )

    def _observation_marginal(self, draws: FamilyDraws, outcome: int) -> Marginal:
        return _TweedieMarginal(draws.parameters[outcome], self.typical)


@dataclass(frozen=True)
class TweedieLikelihood(OnePredictor):
    def terms(self, eta: Array, variance: Array | None, values: Array, trials: Array, parameters: Array) -> Array:
        dispersion, power = parameters
        precision = trials / dispersion
        return expand_density(densities.TWEEDIE, eta, variance, values * precision, precision, power)

    def constants(self, values: Array, trials: Array, parameters: Array) -> Array:
        dispersion, power = parameters
        arguments = np.array(np.broadcast_arrays(values, dispersion / trials, power))
        return tweedie.log_factors(*arguments.reshape(3, -1)).reshape(arguments.shape[1:])

    def rough_predictors(self) -> Array:
        """Each value is pulled half-way to the mean, because a zero says little of its own mean."""
        return np.asarray(np.log((self.values + self.values.mean()) / 2)[None])

    def separation_constraints(self) -> Array:
        return constraints_of(up=self.values > 0, down=self.values >= 0)


def _summands(eta: Array, dispersion: Array | float, power: Array | float) -> tuple[Array, Array | float, Array]:
    """The mean number of gamma variables in the sum, and the shape and the scale of each."""
    rate = np.exp((2 - power) * eta) / (dispersion * (2 - power))
    return rate, (2 - power) / (power - 1), dispersion * (power - 1) * np.exp((power - 1) * eta)


@dataclass(frozen=True)
class _Observations(Converter):
    draws: FamilyDraws

    def __call__(self, linear: Array, sites: SiteFacts) -> Sample:
        seed = self.draws.seed
        for j, (values, (dispersion, power)) in enumerate(zip(linear, self.draws.parameters, strict=True)):
            number, shape, scale = _summands(values.astype(np.float64), sites.dispersions(dispersion), power)
            counts.draw_counts(number, np.empty(0), normal_scores(number, sites.keys, seed, noise.COUNT, j))
            values[:] = scale * np.exp(log_gammas(number * shape, sites.keys, seed, j))
        return Sample(linear)


class _TweedieMarginal(Noisy):
    group_count = 3  # fewer than usual, because its distribution function is a series

    def __init__(self, parameters: Array, typical: float) -> None:
        super().__init__(LINKS["log"], parameters)
        self._values = typical * _TABULATED
        # The dispersion has other units at each power, so it is averaged as its value at a typical mean.
        dispersion, power = parameters
        self._power = float(power.mean())
        self._dispersion = float(np.mean(dispersion * typical ** (power - self._power)))

    def moments(self, eta: NearNormal, sizes: Array) -> Moments:
        mean, variance = eta.pooled(eta.exponential_moments())
        mean_power, _ = eta.pooled(eta.times(self._power).exponential_moments())
        return mean, variance + self._dispersion / sizes * mean_power

    def conditional_cdf(self, values: Array, eta: Array, size: float) -> Array:
        cdfs = [_cdf(values, *_summands(eta, dispersion / size, power)) for dispersion, power in self.groups]
        return np.asarray(np.mean(cdfs, axis=0))

    def tabulated(self, size: float) -> Array:
        return self._values

    def scaled(self, values: Array, size: float) -> Array:
        return np.asarray(np.log(values + self._values[1]))

    def unscaled(self, scaled: Array, size: float) -> Array:
        return np.asarray(np.maximum(np.exp(scaled) - self._values[1], 0))


def _cdf(values: Array, rate: Array, shape: Array | float, scale: Array) -> Array:
    """The probability that the sum of a Poisson number of gamma variables is at most each value."""
    scaled = values / scale
    # For many summands, a shifted gamma distribution with the same first three moments.
    spread = (shape + 2) / 2
    many_shape = rate * shape * (shape + 1) / spread**2
    cdf = gammainc(many_shape, np.maximum((scaled - rate * shape) / spread + many_shape, 0))

    few = rate < _MANY_SUMMANDS
    numbers = np.arange(1, _MOST_SUMMANDS)[:, None]
    masses = np.exp(numbers * np.log(rate[few]) - rate[few] - gammaln(numbers + 1))
    rows, columns = np.nonzero(masses > 1e-9)
    terms = masses[rows, columns] * gammainc((rows + 1) * shape, scaled[few][columns])
    cdf[few] = np.exp(-rate[few]) + np.bincount(columns, terms, few.sum())
    return np.asarray(cdf)
