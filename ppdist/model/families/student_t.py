"""Student's t family: the linear predictor plus noise with heavy tails, so that outliers do not sway the fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy.special import stdtr

from ppdist.core.distributions.near_normal import Moments, NearNormal
from ppdist.core.draws import noise
from ppdist.core.jit import Array
from ppdist.core.likelihoods import student
from ppdist.model.families.family import ResponseTable
from ppdist.model.families.gaussian import Additive
from ppdist.model.families.likelihood import Likelihood, OnePredictor
from ppdist.model.families.link_family import LinkFamily
from ppdist.model.families.marginals import IDENTITY, Marginal
from ppdist.model.families.noisy import Noisy
from ppdist.model.families.parameter import Parameter
from ppdist.model.families.quantity import (
    MEAN,
    OBSERVATION,
    Converter,
    FamilyDraws,
    Inverted,
    Quantity,
    Sample,
    SiteFacts,
    log_gammas,
    normal_scores,
)
from ppdist.model.formula.parsing import Formula

_SQUARED_SCALE = Parameter("scale2", None)
# The prior is that of Juárez and Steel (2010). The limit keeps the variance of a new observation finite.
_FREEDOM = Parameter("freedom", "Gamma(2,0.1)", start=8.0, limits=(2.1, 1000.0))
_TABULATED_SCALES = 1e9  # two values this many scales from zero tabulate all others, to a ten-millionth of a scale


@dataclass(frozen=True)
class StudentT(Additive, LinkFamily):
    name: ClassVar[str] = "student_t"
    declared_parameters = (_SQUARED_SCALE, _FREEDOM)
    is_log_concave: ClassVar[bool] = False

    def fitted_to(self, table: ResponseTable, formula: Formula, values: Array, trials: Array) -> Self:
        self.refuse_constant(table, formula.outcome, values)
        return self

    def likelihood(self, values: Array, trials: Array) -> Likelihood:
        return StudentLikelihood(values, trials)

    def moments(self, eta: Array, trials: Array, parameters: Array) -> tuple[Array, Array]:
        return eta, np.broadcast_to(_variance(*parameters) / trials, eta.shape)

    @property
    def quantities(self) -> Sequence[Quantity]:
        return (
            Quantity(OBSERVATION, "a new observation", _Observations, _observation_marginal, uses_noise=True),
            Quantity(MEAN, "the mean surface", lambda draws: Inverted(), lambda draws, outcome: IDENTITY),
        )


def _variance(scale2: Array, freedom: Array) -> Array:
    return scale2 * freedom / (freedom - 2)


@dataclass(frozen=True)
class StudentLikelihood(OnePredictor):
    def terms(self, eta: Array, variance: Array | None, values: Array, trials: Array, parameters: Array) -> Array:
        scale2, freedom = parameters
        arguments = np.broadcast_arrays(values - eta, 0.0 if variance is None else variance, scale2 / trials, freedom)
        errors, variances, scales2, freedoms = np.array(arguments).reshape(4, -1)
        terms = np.empty((3, eta.size))
        student.expand(errors, variances, scales2, freedoms, terms)
        return terms.reshape(3, *eta.shape)

    def constants(self, values: Array, trials: Array, parameters: Array) -> Array:
        return np.zeros(values.shape)

    def rough_predictors(self) -> Array:
        """The values, with the outliers pulled in to the bulk of them."""
        return np.clip(self.values, *np.quantile(self.values, [0.02, 0.98]))[None]


@dataclass(frozen=True)
class _Observations(Converter):
    """Adds to each outcome a normal noise whose precision has a gamma factor."""

    draws: FamilyDraws

    def __call__(self, linear: Array, sites: SiteFacts) -> Sample:
        seed = self.draws.seed
        for j, (values, (scale2, freedom)) in enumerate(zip(linear, self.draws.parameters, strict=True)):
            factors = np.exp(log_gammas(np.broadcast_to(freedom / 2, values.shape), sites.keys, seed, j)) * 2 / freedom
            scores = normal_scores(values, sites.keys, seed, noise.COUNT, j)
            values += np.sqrt(sites.dispersions(scale2) / factors) * scores
        return Sample(linear)


def _observation_marginal(draws: FamilyDraws, outcome: int) -> Marginal:
    return _StudentMarginal(draws.parameters[outcome])


class _StudentMarginal(Noisy):
    """The threshold of y is y less the noise, so two values far apart tabulate them all."""

    def __init__(self, parameters: Array) -> None:
        super().__init__(IDENTITY.response, parameters)
        self._variance = float(_variance(*parameters).mean())
        self._scale2 = float(parameters[0].mean())

    def moments(self, eta: NearNormal, sizes: Array) -> Moments:
        mean, variance = eta.pooled(eta.moments())
        return mean, variance + self._variance / sizes

    def conditional_cdf(self, values: Array, eta: Array, size: float) -> Array:
        cdfs = [stdtr(freedom, (values - eta) * (size / scale2) ** 0.5) for scale2, freedom in self.groups]
        return np.asarray(np.mean(cdfs, axis=0))

    def threshold_moments(self, values: Array, size: float) -> Moments:
        """The width is the SD, but at most twice the scale, so that the table resolves the peak."""
        return values, np.full(len(values), min(self._variance, 4 * self._scale2) / size)

    def tabulated(self, size: float) -> Array:
        return np.array([-1.0, 1.0]) * _TABULATED_SCALES * self._scale2**0.5

    def scaled(self, values: Array, size: float) -> Array:
        return values

    def unscaled(self, scaled: Array, size: float) -> Array:
        return scaled
