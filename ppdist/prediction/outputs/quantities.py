"""From draws of the linear predictors to draws of what is mapped."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ppdist.core.draws import counts, noise
from ppdist.core.functions.elementary import apply_normal_cdf
from ppdist.core.jit import Array
from ppdist.model.formula.transforms import Response, Transform
from ppdist.prediction.draws import Draws
from ppdist.prediction.request import MEAN, OBSERVATION, PredictionRequest


@dataclass(frozen=True)
class Sample:
    values: Array  # (classes, outcomes or coefficients; sites; draws)
    # Of counts: their mean and SD, (2, outcomes, sites), with each draw's own distribution summed over, not sampled.
    count_moments: Array | None = None


class Quantity(Protocol):
    def __call__(self, linear: Array, keys: Array, trials: Array) -> Sample:
        """`linear` is (predictors, sites, draws), and may be overwritten. A site's key selects its noise."""


@dataclass(frozen=True)
class _Converted:
    """Gaussian observations on their own scales, probabilities or rates; with no responses, the layers."""

    responses: Sequence[Response]

    def __call__(self, linear: Array, keys: Array, trials: Array) -> Sample:
        for response, values in zip(self.responses, linear, strict=False):
            response.invert(values)
        return Sample(linear)


@dataclass(frozen=True)
class _Expected:
    """Gaussian outcomes on their own scales, with the nugget averaged out."""

    responses: Sequence[Transform]
    variances: Array  # (outcomes, draws)

    def __call__(self, linear: Array, keys: Array, trials: Array) -> Sample:
        for response, values, variances in zip(self.responses, linear, self.variances, strict=True):
            response.expect(values, variances)
        return Sample(linear)


@dataclass(frozen=True)
class _Shares:
    """The probabilities of the classes."""

    baseline: int

    def __call__(self, linear: Array, keys: Array, trials: Array) -> Sample:
        shares = np.insert(linear, self.baseline, 0, axis=0)
        shares -= shares.max(axis=0)
        np.exp(np.maximum(shares, -80, out=shares), out=shares)  # below that, float32 turns subnormal and slow
        shares /= shares.sum(axis=0)
        return Sample(shares)


@dataclass(frozen=True)
class _Counts:
    link: Response
    binomial: bool
    dispersion: Array  # (outcomes, draws)
    gammas: list[Array]  # a negative binomial count is a Poisson one whose rate has a gamma factor
    seed: int

    def __call__(self, linear: Array, keys: Array, trials: Array) -> Sample:
        trials, moments = trials if self.binomial else np.empty(0), []
        for j, values in enumerate(linear):
            self.link.invert(values)
            moments.append(counts.moments(values, trials, self.dispersion[j]))
            if self.gammas:
                counts.log_gammas(self.gammas[j], factors := _scores(values, keys, self.seed, noise.DISPERSION, j))
                values *= np.exp(factors, out=factors)
            counts.draw_counts(values, trials, _scores(values, keys, self.seed, noise.COUNT, j))
        return Sample(linear, np.stack(moments, axis=1))


@dataclass(frozen=True)
class _Densities:
    """A count in each pixel, for one unit of its exposure."""

    counts: _Counts

    def __call__(self, linear: Array, keys: Array, trials: Array) -> Sample:
        exposure = trials[:, None].astype(linear.dtype)
        return Sample(self.counts(linear + np.log(exposure), keys, trials).values / exposure)


@dataclass(frozen=True)
class _Occurrences:
    """Whether each outcome is present, or which class is."""

    probabilities: Quantity
    exclusive: bool
    seed: int

    def __call__(self, linear: Array, keys: Array, trials: Array) -> Sample:
        values, below = self.probabilities(linear, keys, trials).values, 0.0
        for j, own in enumerate(values):
            if not (j and self.exclusive):
                apply_normal_cdf((chance := _scores(own, keys, self.seed, noise.COUNT, j)).reshape(-1))
                below = 0.0
            above = np.inf if self.exclusive and j == len(values) - 1 else below + own
            own[:], below = (below <= chance) & (chance < above), above
        return Sample(values)


def _scores(like: Array, keys: Array, seed: int, use: int, outcome: int) -> Array:
    scores = np.zeros_like(like)
    noise.add_noise(scores, np.ones_like(like), keys, noise.stream_of(seed, use, outcome))
    return scores


@dataclass(frozen=True)
class _WithDerived:
    """The outcomes, and then functions of them."""

    outcomes: Quantity
    request: PredictionRequest

    def __call__(self, linear: Array, keys: Array, trials: Array) -> Sample:
        sample = self.outcomes(linear, keys, trials)
        named = dict(zip(self.request.model.loading.outcomes, sample.values, strict=True))
        derived = [function(named) for function in self.request.derived]
        return Sample(np.concatenate([sample.values, derived], dtype=sample.values.dtype), sample.count_moments)


def quantity_of(request: PredictionRequest, draws: Draws, seed: int) -> Quantity:
    family, responses, dispersion = request.model.family, request.model.responses, draws.dispersion.T.copy()
    quantity: Quantity = _Converted(() if request.is_latent else responses)
    observed = request.quantity == OBSERVATION and not family.gaussian  # only a total asks for that
    if family.has_classes and not request.is_latent:
        quantity = _Shares(family.classes.index(str(family.baseline)))
    if request.quantity == MEAN:
        quantity = _Expected(request.model.transforms, np.square(draws.nugget).sum(axis=2).T)
    elif request.quantity == "count" or (observed and family.link == "log"):
        gammas = [*map(counts.gamma_table, dispersion)] if "dispersion" in family.parameters else []
        drawn = _Counts(responses[0], family.name == "binomial", dispersion, gammas, seed)
        quantity = _Densities(drawn) if observed else drawn
    elif observed:
        quantity = _Occurrences(quantity, family.has_classes, seed)
    return _WithDerived(quantity, request) if request.derived else quantity
