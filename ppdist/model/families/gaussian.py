"""The Gaussian family: the response, or a transform of it, is the linear predictor plus a nugget."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from ppdist.core.jit import Array
from ppdist.errors import InputError
from ppdist.model.families.family import Family, ResponseTable
from ppdist.model.families.marginals import IDENTITY, Increasing, Marginal
from ppdist.model.families.quantity import MEAN, OBSERVATION, Converter, FamilyDraws, Inverted, Quantity, Sample
from ppdist.model.formula.parsing import Formula
from ppdist.model.formula.transforms import RESPONSES, Response, Transform
from ppdist.model.observed import Observed


@dataclass(frozen=True)
class Gaussian(Family):
    name: ClassVar[str] = "gaussian"
    links: ClassVar[tuple[str, ...]] = ("identity",)
    options: ClassVar[tuple[str, ...]] = ("nugget",)
    parameters: ClassVar[tuple[str, ...]] = ("tau2",)
    local_processes: ClassVar[tuple[str, ...]] = ("nearest", "tapered")
    default_neighbours: ClassVar[int] = 20
    is_conjugate: ClassVar[bool] = True
    is_continuous: ClassVar[bool] = True
    offered: ClassVar[tuple[str, ...]] = (OBSERVATION, MEAN)
    expectation: ClassVar[str] = MEAN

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
                f"{formula.transform}({formula.outcome}) its values must be {self.inverse(formula).domain}."
            )
        return self

    def encode(self, formula: Formula, values: Array) -> Array:
        return self.inverse(formula).forward(values)

    def roughly_linear(self, outcome: Observed) -> Array:
        return outcome.values - outcome.offset

    def stabilised(self, outcome: Observed) -> Array:
        return self.roughly_linear(outcome)

    # Both priors have heavy tails that start far below the residual variance, so that neither the process nor the
    # nugget is pushed up when the other holds nearly all of it.

    def variance_prior(self, spread: float, residual_variance: float) -> str:
        return f"IG(1,{residual_variance / 10 / spread:.12g})"

    def parameter_prior(self, residual_variance: float) -> str:
        return f"IG(0.5,{residual_variance / 200:.12g})"

    def starting_values(self, share: float) -> tuple[float, float]:
        """Both are in units of the residual variance."""
        return share, 1 - share

    def training_rows(self, sites: Array) -> Array:
        """Predictions condition on the responses themselves, so each plot has a row of its own."""
        return np.arange(sites.shape[1])

    def training_values(self, read_outcomes: Callable[[], Sequence[Observed]]) -> tuple[Array, Array]:
        responses = []
        designs = []
        for outcome in read_outcomes():
            responses.append(np.where(outcome.seen, outcome.at_all_plots(outcome.values - outcome.offset), np.nan))
            designs.append(outcome.at_all_plots(outcome.design.T))
        return np.transpose(responses), np.vstack(designs).T

    def inverse(self, formula: Formula) -> Transform:
        return RESPONSES[formula.transform]

    @property
    def quantities(self) -> Sequence[Quantity]:
        return (
            Quantity(
                OBSERVATION, "a new observation", self._observations, self._observation_marginal, adds_nugget=True
            ),
            Quantity(MEAN, "the mean surface", self._expectations, self._expectation_marginal),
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
class _Expectations:
    """Converts each outcome to its own scale, with the nugget averaged out on that scale."""

    transforms: Sequence[Transform]
    nugget_variances: Array  # (outcomes, draws)

    def __call__(self, linear: Array, keys: Array, sizes: Array) -> Sample:
        for transform, values, variances in zip(self.transforms, linear, self.nugget_variances, strict=True):
            transform.expect(values, variances)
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
