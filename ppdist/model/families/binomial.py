"""The binomial family: presence, or successes out of a number of trials."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import betainc, betaincinv, betaln, expit, logit, ndtr, ndtri

from ppdist.core.distributions.near_normal import Moments, NearNormal
from ppdist.core.draws import noise
from ppdist.core.functions.elementary import apply_normal_cdf
from ppdist.core.jit import Array
from ppdist.core.likelihoods import densities
from ppdist.errors import InputError, whole_number
from ppdist.model.families.counting import COUNT, DrawnCounts, check_counts, refuse_all_zeros
from ppdist.model.families.family import ResponseTable
from ppdist.model.families.likelihood import Likelihood, WithoutDispersion, constraints_of, expand_density
from ppdist.model.families.link_family import LinkFamily
from ppdist.model.families.links import LINKS
from ppdist.model.families.marginals import Marginal
from ppdist.model.families.noisy import Noisy, SizeNode, whole_values
from ppdist.model.families.quantity import (
    OBSERVATION,
    Converter,
    FamilyDraws,
    Quantity,
    Sample,
    SiteFacts,
    normal_scores,
)
from ppdist.model.formula.parsing import Formula
from ppdist.model.formula.responses import Response
from ppdist.model.observed import Observed

PROBABILITY = "probability"
# Round numbers, at which rounding the number of trials moves a quantile by under 0.01 SDs.
_EXACT_TRIALS = 50
_TRIALS_STEP = 0.02  # in the log


@dataclass(frozen=True)
class Binomial(LinkFamily):
    trials: str | int = 1  # the name of a column, or the number at every site

    name: ClassVar[str] = "binomial"
    links: ClassVar[tuple[str, ...]] = ("logit", "probit")
    options: ClassVar[tuple[str, ...]] = ("trials",)
    is_continuous: ClassVar[bool] = False
    offered: ClassVar[tuple[str, ...]] = (PROBABILITY, COUNT)
    expectation: ClassVar[str] = COUNT
    observation: ClassVar[str] = COUNT

    @classmethod
    def from_options(cls, link: str, options: Mapping[str, Any]) -> Self:
        trials = options.get("trials")
        if trials is None:
            return cls(link)
        if isinstance(trials, str):
            return cls(link, trials)
        return cls(link, whole_number("trials, if not a column's name,", trials, 1))

    @property
    def arguments(self) -> dict[str, Any]:
        return {"trials": self.trials}

    @property
    def description(self) -> str:
        return super().description + ("" if self._is_presence else f", trials {self.trials!r}")

    @property
    def _is_presence(self) -> bool:
        return self.trials == 1

    @property
    def trial_columns(self) -> list[str]:
        return [self.trials] if isinstance(self.trials, str) else []

    def trials_at(self, data: Mapping[str, Array], rows: int) -> Array:
        if not isinstance(self.trials, str):
            return np.full(rows, float(self.trials))
        return data[self.trials].astype(np.float64) if self.trials in data else np.ones(rows)

    def check_formulas(self, formulas: Sequence[Formula]) -> None:
        super().check_formulas(formulas)
        if any(formula.outcome == self.trials for formula in formulas):
            raise InputError(f"{self.trials!r} is both the response and the trials. The response counts the successes.")

    def read_response(self, table: ResponseTable, name: str) -> Array:
        advice = "If the column holds classes, use `family='multinomial'`, or code presence as 1 and 0."
        return table.numbers(name, advice)

    def check_response(self, table: ResponseTable, name: str, values: Array, trials: Array) -> None:
        check_counts(table, name, values, "For a proportion, give the number of successes and their `trials=`.")
        check_counts(table, str(self.trials), trials)
        excess = values > trials
        if excess.any():
            advice = "Code presence as 1 and 0, or give `trials=`." if self._is_presence else "Correct one of them."
            raise InputError(
                f"{table.where(excess)}: {name!r} is {values[excess][0]:.0f}, which is more successes than the "
                f"{trials[excess][0]:.0f} trials. {advice}"
            )

    def fitted_to(self, table: ResponseTable, formula: Formula, values: Array, trials: Array) -> Self:
        name = formula.outcome
        self.check_response(table, name, values, trials)
        if (values == trials).all():
            raise InputError(
                f"{table.label}: every trial of {name!r} is a success, a single class. There is nothing to map."
            )
        refuse_all_zeros(table, name, values)
        return self

    def roughly_linear(self, outcome: Observed) -> Array:
        return outcome.values / outcome.trials

    def ranges(self, values: Array, outcome: Observed) -> dict[str, Array]:
        return {}

    def likelihood(self, values: Array, trials: Array) -> Likelihood:
        return (ProbitLikelihood if self.link == "probit" else LogitLikelihood)(values, trials)

    def moments(self, eta: Array, trials: Array, parameters: Array) -> tuple[Array, Array]:
        probability = self.mean_at(eta)
        return trials * probability, trials * probability * (1 - probability)

    @property
    def quantities(self) -> Sequence[Quantity]:
        return (
            Quantity(PROBABILITY, "the probability", self.inverse_link, self.inverse_link_marginal),
            Quantity(
                COUNT, "a new count", self._counts, self._count_marginal, uses_trials=True, alternative=PROBABILITY
            ),
            Quantity(OBSERVATION, "a new observation", self._presences, same_mean_as=PROBABILITY),
        )

    @property
    def expectation_of_one(self) -> Quantity:
        return self.quantity(PROBABILITY)

    def _count_marginal(self, draws: FamilyDraws, outcome: int) -> Marginal:
        return _BinomialMarginal(LINKS[self.link], ndtri if self.link == "probit" else logit)

    def _counts(self, draws: FamilyDraws) -> Converter:
        return DrawnCounts(LINKS[self.link], draws, has_trials=True)

    def _presences(self, draws: FamilyDraws) -> Converter:
        return _Presences(self.inverse_link(draws), draws.seed)

    def summed_quantity(self, wanted: str | None, *, has_derived: bool) -> str:
        """A total of presence is the area where it is drawn. A function of probabilities stays as in their map."""
        return wanted or (OBSERVATION if self._is_presence and not has_derived else PROBABILITY)

    @property
    def scored_quantity(self) -> str:
        return PROBABILITY if self._is_presence else COUNT

    @property
    def scored_classes(self) -> tuple[str, ...]:
        return ("0", "1") if self._is_presence else ()

    def scored_forecasts(self, draws: Array) -> list[Array]:
        if not self._is_presence:
            return super().scored_forecasts(draws)
        return [np.column_stack([1 - presence, presence]) for presence in draws.mean(axis=2, dtype=np.float64)]


@dataclass(frozen=True)
class LogitLikelihood(WithoutDispersion):
    def terms(self, eta: Array, variance: Array | None, values: Array, trials: Array, parameters: Array) -> Array:
        return expand_density(densities.LOGIT, eta, variance, values, trials)

    def constants(self, values: Array, trials: Array, parameters: Array) -> Array:
        """The log of the binomial coefficient."""
        return np.asarray(-(np.log1p(trials) + betaln(values + 1, trials - values + 1)))

    def rough_predictors(self) -> Array:
        return np.asarray(logit(self._smoothed_shares)[None])

    @property
    def _smoothed_shares(self) -> Array:
        """Each plot's share of successes, with half a success and half a failure added to keep it from 0 and 1."""
        return (self.values + 0.5) / (self.trials + 1)

    def separation_constraints(self) -> Array:
        return constraints_of(up=self.values > 0, down=self.values < self.trials)


@dataclass(frozen=True)
class ProbitLikelihood(LogitLikelihood):
    def terms(self, eta: Array, variance: Array | None, values: Array, trials: Array, parameters: Array) -> Array:
        if variance is None or not (trials == 1).all():
            return expand_density(densities.PROBIT, eta, variance, values, trials)
        # A single trial needs no quadrature, because E Φ(η + δ) = Φ(η / sqrt(1 + v)) for δ ~ N(0, v).
        shrinkage = (1 + variance) ** -0.5
        terms = expand_density(densities.PROBIT, eta * shrinkage, None, values, trials)
        return terms * [np.ones_like(shrinkage), shrinkage, shrinkage**2]

    def rough_predictors(self) -> Array:
        return np.asarray(ndtri(self._smoothed_shares)[None])


class _BinomialMarginal(Noisy):
    """There are at most y successes in n trials if a Beta(y + 1, n - y) variable exceeds their probability."""

    is_whole = True

    def __init__(self, inverse: Response, link: Callable[[Array], Array]) -> None:
        super().__init__(inverse, np.empty((0, 1)))
        self._link = link

    def moments(self, eta: NearNormal, sizes: Array) -> Moments:
        mean, variance = eta.pooled(self.response.moments(eta))
        return sizes * mean, sizes * (sizes * variance + np.maximum(mean - variance - np.square(mean), 0))

    def nodes(self, sizes: Array, *, for_quantiles: bool = False) -> Iterator[SizeNode]:
        """Each number of trials but zero. For quantiles, large ones that vary are rounded by up to 1%, and scaled."""
        if sizes.min() == sizes.max() > 0:
            yield SizeNode(float(sizes[0]), slice(None), 1.0)
            return
        steps = np.round(np.log(np.maximum(sizes, 1) / _EXACT_TRIALS) / _TRIALS_STEP)
        is_rounded = for_quantiles & (sizes > _EXACT_TRIALS)
        tabulated = np.where(is_rounded, np.round(_EXACT_TRIALS * np.exp(steps * _TRIALS_STEP)), sizes)
        for count in np.unique(tabulated[tabulated > 0]).tolist():
            members = np.flatnonzero(tabulated == count)
            yield SizeNode(count, members, sizes[members] / count)

    def conditional_cdf(self, values: Array, eta: Array, size: float) -> Array:
        failure = -eta  # both links are symmetric
        self.response.invert(failure)
        return np.asarray(betainc(size - values, values + 1, failure))

    def threshold_moments(self, values: Array, size: float) -> tuple[Array, Array]:
        low, middle, high = (self._link(betaincinv(values + 1, size - values, ndtr(z))) for z in (-1, 0, 1))
        return middle, np.square((high - low) / 2)

    def tabulated(self, size: float) -> Array:
        lower_half = whole_values(size // 2)
        return np.unique(np.clip([lower_half, size - 1 - lower_half], 0, size - 1))

    def scaled(self, values: Array, size: float) -> Array:
        return np.asarray(logit((values + 1) / (size + 1)))

    def unscaled(self, scaled: Array, size: float) -> Array:
        return np.asarray(expit(scaled) * (size + 1) - 1)


@dataclass(frozen=True)
class _Presences:
    """Draws whether each outcome is present, as 1 or 0."""

    probabilities: Converter
    seed: int

    def __call__(self, linear: Array, sites: SiteFacts) -> Sample:
        values = self.probabilities(linear, sites).values
        for j, probability in enumerate(values):
            probability[:] = uniforms(probability, sites.keys, self.seed, j) < probability
        return Sample(values)


def uniforms(like: Array, keys: Array, seed: int, outcome: int) -> Array:
    """Uniform noise between 0 and 1, in the (sites, draws) shape of `like`."""
    values = normal_scores(like, keys, seed, noise.COUNT, outcome)
    apply_normal_cdf(values.reshape(-1))
    return values
