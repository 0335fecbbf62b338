"""The Gaussian family: the response, or a transform of it, is the linear predictor plus a nugget."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.model.families.family import Family, ResponseTable
from ppdist.model.families.likelihood import Likelihood, OnePredictor
from ppdist.model.families.link_family import LinkFamily
from ppdist.model.families.marginals import IDENTITY, Increasing, Marginal
from ppdist.model.families.parameter import NUGGET
from ppdist.model.families.quantity import (
    MEAN,
    OBSERVATION,
    Converter,
    FamilyDraws,
    Inverted,
    Quantity,
    Sample,
    SiteFacts,
)
from ppdist.model.formula.aliases import quoted
from ppdist.model.formula.parsing import Formula
from ppdist.model.formula.responses import Response, Transform
from ppdist.model.formula.transforms import transform_of
from ppdist.model.observed import Observed


@dataclass(frozen=True)
class Additive(Family):
    """What the families share whose response is η plus noise, so that their priors follow its units."""

    links: ClassVar[tuple[str, ...]] = ("identity",)
    has_dispersion: ClassVar[bool] = True
    is_additive: ClassVar[bool] = True
    is_continuous: ClassVar[bool] = True
    largest_variance: ClassVar[float] = math.inf
    widest_offset: ClassVar[float] = math.inf
    offered: ClassVar[tuple[str, ...]] = (OBSERVATION, MEAN)
    expectation: ClassVar[str] = MEAN

    def roughly_linear(self, outcome: Observed) -> Array:
        return outcome.values - outcome.offset

    def variance_prior(self, spread: float, residual_variance: float) -> str:
        """Its heavy tail starts far below the residual variance, so that a process that holds none is not pushed up."""
        return f"IG(1,{residual_variance / 10 / spread:.12g})"

    def group_prior(self, spread: float, residual_variance: float) -> str:
        """The SD is half-normal, with the residuals' SD as its scale."""
        return f"Gamma(0.5,{0.5 * spread / residual_variance:.12g})"

    def starting_variance(self, share: float) -> float:
        """It is in units of the residual variance."""
        return share

    def inverse(self, formula: Formula) -> Transform:
        return transform_of(formula.transform)


@dataclass(frozen=True)
class Gaussian(Additive):
    name: ClassVar[str] = "gaussian"
    options: ClassVar[tuple[str, ...]] = ("nugget",)
    declared_parameters = (NUGGET,)
    local_processes: ClassVar[tuple[str, ...]] = ("nearest", "tapered")
    default_neighbours: ClassVar[int] = 20
    is_conjugate: ClassVar[bool] = True

    @property
    def description(self) -> str:
        """The formula says all that there is to say."""
        return ""

    def fitted_to(self, table: ResponseTable, formula: Formula, values: Array, trials: Array) -> Self:
        with np.errstate(all="ignore"):
            undefined = ~np.isfinite(self.encode(formula, values))
        if undefined.any():
            raise InputError(
                f"{table.where(undefined)}: {formula.outcome!r} is {values[undefined][0]:g}, but for "
                f"{formula.left_side} its values must be {self.inverse(formula).domain}."
            )
        return self

    def encode(self, formula: Formula, values: Array) -> Array:
        return self.inverse(formula).forward(values)

    def stabilised(self, outcome: Observed) -> Array:
        return self.roughly_linear(outcome)

    def in_latent_form(self) -> "LatentGaussian":
        return LatentGaussian(self.link)

    def above_zero(self, formulas: Sequence[Formula]) -> Self:
        for formula in formulas:
            if not self.inverse(formula).is_never_negative:
                name = quoted(formula.outcome)
                raise InputError(
                    f"With `zeros=True`, the second part must not give negative values, but {formula.left_side} would. "
                    f"Write sqrt({name}), power({name}, 0.25) or log({name}), or use `family='gamma'`."
                )
        return self

    def training_rows(self, sites: Array) -> Array:
        """Predictions condition on the responses themselves, so each plot has a row of its own."""
        return np.arange(sites.shape[1])

    def training_values(self, read_outcomes: Callable[[], Sequence[Observed]]) -> tuple[Array | None, Array | None]:
        responses = []
        designs = []
        for outcome in read_outcomes():
            responses.append(np.where(outcome.seen, outcome.at_all_plots(outcome.values - outcome.offset), np.nan))
            designs.append(outcome.at_all_plots(outcome.design.T))
        return np.transpose(responses), np.vstack(designs).T

    @property
    def quantities(self) -> Sequence[Quantity]:
        return (
            Quantity(
                OBSERVATION,
                "a new observation",
                self._observations,
                self._observation_marginal,
                adds_nugget=True,
                uses_noise=True,
            ),
            Quantity(
                MEAN,
                "the mean surface",
                self._expectations,
                self._expectation_marginal,
                uses_noise=True,
                integrates_unequal_noise=False,
            ),
        )

    def _observations(self, draws: FamilyDraws) -> Converter:
        return Inverted([self.inverse(formula) for formula in draws.formulas])

    def _expectations(self, draws: FamilyDraws) -> Converter:
        return _Expectations([self.inverse(formula) for formula in draws.formulas], draws.nugget_variances)

    def _observation_marginal(self, draws: FamilyDraws, outcome: int) -> Marginal:
        return Increasing(self.inverse(draws.formulas[outcome]))

    def _expectation_marginal(self, draws: FamilyDraws, outcome: int) -> Marginal:
        transform = self.inverse(draws.formulas[outcome])
        if transform is IDENTITY.response:
            return IDENTITY
        return _ExpectationMarginal(transform, draws.nugget_variances[outcome])


@dataclass(frozen=True)
class LatentGaussian(Gaussian, LinkFamily):
    """The Gaussian family, fitted as the others are. The normal approximation to the unknowns is then exact."""

    form: ClassVar[str] = "latent"
    local_processes: ClassVar[tuple[str, ...]] = LinkFamily.local_processes
    default_neighbours: ClassVar[int] = LinkFamily.default_neighbours
    is_conjugate: ClassVar[bool] = False
    is_quadratic: ClassVar[bool] = True

    def check_formulas(self, formulas: Sequence[Formula]) -> None:
        """Any transform will do."""

    def likelihood(self, values: Array, trials: Array) -> Likelihood:
        return GaussianLikelihood(values, trials)

    def moments(self, eta: Array, trials: Array, parameters: Array) -> tuple[Array, Array]:
        return eta, np.broadcast_to(parameters[0] / trials, eta.shape)

    def training_rows(self, sites: Array) -> Array:
        return LinkFamily.training_rows(self, sites)

    def training_values(self, read_outcomes: Callable[[], Sequence[Observed]]) -> tuple[None, None]:
        return None, None


@dataclass(frozen=True)
class GaussianLikelihood(OnePredictor):
    def terms(self, eta: Array, variance: Array | None, values: Array, trials: Array, parameters: Array) -> Array:
        precision = 1 / (parameters[0] / trials + (np.zeros(eta.shape) if variance is None else variance))
        errors = values - eta
        return np.array([(np.log(precision) - precision * errors**2) / 2, precision * errors, precision])

    def constants(self, values: Array, trials: Array, parameters: Array) -> Array:
        return np.full(values.shape, -math.log(2 * math.pi) / 2)

    def rough_predictors(self) -> Array:
        return self.values[None]


@dataclass(frozen=True)
class _Expectations:
    """Converts each outcome to its own scale, with the nugget averaged out on that scale."""

    transforms: Sequence[Transform]
    nugget_variances: Array  # (outcomes, draws)

    def __call__(self, linear: Array, sites: SiteFacts) -> Sample:
        for transform, values, variances in zip(self.transforms, linear, self.nugget_variances, strict=True):
            transform.expect(values, sites.dispersions(variances))
        return Sample(linear)


class _ExpectationMarginal(Increasing):
    """The expectation at the nugget's mean variance. That variance's own uncertainty enters to the first order."""

    def __init__(self, transform: Transform, nugget_variances: Array) -> None:
        self._transform = transform
        self._variance = float(nugget_variances.mean())
        self.parameter = nugget_variances - self._variance
        expect = functools.partial(_expect, transform, self._variance)
        moments = functools.partial(transform.expected_moments, self._variance)
        super().__init__(Response(expect, moments, transform.magnification, transform.is_exponential))

    def parameter_slope(self, eta: Array) -> Array | float:
        return self._transform.noise_slope(self._variance, eta)


def _expect(transform: Transform, variance: float, values: Array) -> None:
    transform.expect(values, variance)
